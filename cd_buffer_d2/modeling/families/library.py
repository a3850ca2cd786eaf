"""What the families share whose steps before and after the network are ours to arrange."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import UserError
from .limits import Limits


class LibraryModel(nn.Module):
    """Has torchvision's calling convention, but takes frames in 8 bits too, and applies `limits` itself."""

    class_names: Sequence[str]
    limits: Limits
    boxes_only = False  # spares the work of masks

    def resize_to(self, side: int) -> None:
        """Scale frames so that their longer side has this many pixels, in the library's own way."""
        raise NotImplementedError

    def allow(self, asked: Limits) -> None:
        """Make way for the limits that the user has set, or refuse one that cannot take effect."""


def in_8_bits(image: Tensor) -> Tensor:
    """Of an image in uint8, or in 0 to 1."""
    return image if image.dtype == torch.uint8 else image.detach().mul(255).round_().clamp_(0, 255).byte()


def listed_names(names: Any) -> tuple[str, ...]:
    """From a list, or from a dict by label."""
    if isinstance(names, Mapping) and all(isinstance(label, int) for label in names):
        names = [names.get(label, f"class {label}") for label in range(max(names, default=-1) + 1)]
    if isinstance(names, str | Mapping) or not all(isinstance(name, str) for name in names):
        raise UserError(f"class_names must be a list of names in the order of the labels, not {names!r}.")
    return tuple(map(str, names))
