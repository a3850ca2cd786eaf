"""What the families share whose steps before and after the network are ours to arrange."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .limits import Limits


class LibraryModel(nn.Module):
    """Has torchvision's calling convention, but takes frames in 8 bits too, and applies `limits` itself."""

    class_names: Sequence[str]
    limits: Limits


def in_8_bits(image: Tensor) -> Tensor:
    """Of an image in uint8, or in 0 to 1."""
    return image if image.dtype == torch.uint8 else image.detach().mul(255).round_().clamp_(0, 255).byte()
