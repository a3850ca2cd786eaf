"""What the families share whose steps before and after the network are ours to arrange."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..image_sizes import Size
from ..limits import Limits
from ..runtime import Part
from .module import ModuleDetector


class LibraryModel(nn.Module):
    """Has torchvision's calling convention, but takes frames in 8 bits too, and applies `limits` itself."""

    class_names: Sequence[str]
    limits: Limits
    usual_cut = ModuleDetector.usual_cut
    boxes_only = False  # spares the work of masks

    def resize_to(self, side: int) -> None:
        """Scale frames so that their longer side has this many pixels, in the library's own way."""
        raise NotImplementedError

    def allow(self, asked: Limits) -> None:
        """As `Detector.allow`."""


class LibraryDetector(ModuleDetector):
    resizes = True

    def __init__(self, model: Any, names: Any = None) -> None:
        super().__init__(model, names)
        self.usual_cut = model.usual_cut

    @classmethod
    def claims(cls, model: Any) -> bool:
        return isinstance(model, LibraryModel)

    def own_limits(self) -> Limits:
        return self.module.limits

    def allow(self, asked: Limits) -> None:
        self.module.allow(asked)

    def apply_limits(self) -> None:
        self.module.limits = self.limits

    def limits_left(self) -> Limits:
        return Limits()

    def resize_to(self, side: int) -> None:
        self.module.resize_to(side)

    def keep_to_boxes(self) -> None:
        self.module.boxes_only = True

    def runtime_parts(self, fast: bool) -> list[Part]:
        return [Part(self.module.network)] if hasattr(self.module, "network") else []

    def as_taken(self, image: Tensor) -> Tensor:
        return image if image.dtype == torch.uint8 else image / 255

    def masks_at(self, masks: Tensor, size: Size) -> Tensor:
        if masks.shape[1:] == size:
            return masks
        # There may be hundreds, too many to hold as floats.
        resized = F.interpolate(masks[:, None].view(torch.uint8), size, mode="nearest-exact")
        return resized[:, 0].view(torch.bool)


def in_8_bits(image: Tensor) -> Tensor:
    """Of an image in uint8, or in 0 to 1."""
    return image if image.dtype == torch.uint8 else image.detach().mul(255).round_().clamp_(0, 255).byte()
