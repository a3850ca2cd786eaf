"""The batch as a network's first convolution gets it, after whatever resizing and padding the model does."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from detectron2.structures import Boxes, Instances
from torch import Tensor, nn

from .image_sizes import Size

# Runs a model on images, each (3, H, W) in 0 to 255.
Runner = Callable[[list[Tensor]], object]
_REMEMBERED_SIZES = 1024
_PERIOD = 190  # of the made-up image, in pixels


@dataclass(frozen=True)
class Placement:
    """Where on the canvas an image lands."""

    top: int
    left: int
    bottom: int
    right: int

    def moved(self, found: Instances) -> Instances:
        """Detections in the image's pixels, in the canvas's."""
        height, width = found.image_size
        boxes = Boxes(found.pred_boxes.tensor.clone())
        boxes.scale((self.right - self.left) / width, (self.bottom - self.top) / height)
        boxes.tensor[:, 0::2] += self.left
        boxes.tensor[:, 1::2] += self.top
        return Instances((self.bottom, self.right), **found.get_fields() | {"pred_boxes": boxes})


class _Arrived(Exception):
    """Ends a pass at the first convolution."""


class _Placements(dict[tuple[Size, bool], Placement]):
    """Copies of a model place images alike, so what one has found out serves all."""

    def __deepcopy__(self, memo: dict[int, object]) -> "_Placements":
        return self


class Canvas:
    def __init__(self, entry: nn.Module, size: Size, looped: bool) -> None:
        """`looped`: the model gives its first convolution one image at a time."""
        self.entry, self.size, self.looped = entry, size, looped
        self._placements = _Placements()
        entry.register_forward_pre_hook(self._note_size, with_kwargs=True)

    def cells(self, stride: int) -> Size:
        return -(-self.size[0] // stride), -(-self.size[1] // stride)

    def placement(self, run: Runner, size: Size, mixed: bool) -> Placement:
        """Of an image of this size: the part of the canvas that changes with the image.

        `mixed` is for a batch of several sizes, which some models pad in another way.
        """
        if (size, mixed) not in self._placements:
            if len(self._placements) == _REMEMBERED_SIZES:
                self._placements.clear()
            company = [torch.zeros(3, size[0] + 1, size[1] + 1)] if mixed else []
            images = torch.zeros(3, *size), pattern(size)
            first, second = (self.of(run, [image, *company])[0] for image in images)
            change = (first - second).abs_()  # (C, H, W); reducing floats is faster than reducing booleans
            rows, columns = (_changed(change.amax(axis).amax(0)) for axis in (2, 1))
            self._placements[size, mixed] = Placement(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1)
        return self._placements[size, mixed]

    @torch.no_grad()
    def of(self, run: Runner, images: list[Tensor]) -> Tensor:
        """The canvas (N, C, H, W) for these images. No layer runs."""
        seen: list[Tensor] = []

        def stop(_: nn.Module, args: Any, kwargs: Any) -> None:
            seen.append(first_input(args, kwargs))
            raise _Arrived

        with self.entry.register_forward_pre_hook(stop, with_kwargs=True), suppress(_Arrived):
            run(images)
        return seen[0]

    def _note_size(self, _: nn.Module, args: Any, kwargs: Any) -> None:
        height, width = first_input(args, kwargs).shape[-2:]
        self.size = height, width


def first_input(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return (*args, *kwargs.values())[0]


def _changed(change: Tensor) -> list[int]:
    """A canvas that no image changes has no padding to leave out."""
    return change.nonzero()[:, 0].tolist() or list(range(len(change)))


def pattern(size: Size) -> Tensor:
    """A made-up image (3, H, W) with no dark pixel."""
    tiles = _tile().repeat(1, *(-(-side // _PERIOD) for side in size))
    return tiles[:, : size[0], : size[1]].float()


@cache
def _tile() -> Tensor:
    steps = torch.arange(_PERIOD, device="cpu")
    planes = [(steps[:, None] * (3 + colour) + steps * (7 - colour)) % _PERIOD + 64 for colour in range(3)]
    return torch.stack(planes).byte()
