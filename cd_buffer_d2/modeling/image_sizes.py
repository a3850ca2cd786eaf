"""Which part of a padded batch is picture."""

from dataclasses import dataclass
from typing import Any

from ..distributed import gathered

Size = tuple[int, int]  # height, width


@dataclass(frozen=True)
class ImageSizes:
    """The unpadded sizes of a batch, in input pixels or, after `at`, in a layer's cells.

    A process with no images of its own runs a placeholder, which `own` does not list.
    """

    own: tuple[Size, ...] = ()  # this process's images
    everywhere: tuple[Size, ...] = ()  # all processes' images, in stream order

    @classmethod
    def gather(cls, inputs: list[dict[str, Any]]) -> "ImageSizes":
        return cls.of_own(tuple((entry["image"].shape[1], entry["image"].shape[2]) for entry in inputs))

    @classmethod
    def of_own(cls, own: tuple[Size, ...]) -> "ImageSizes":
        return cls(own, tuple(gathered(own)))

    def at(self, stride: int) -> "ImageSizes":
        def shrink(sizes: tuple[Size, ...]) -> tuple[Size, ...]:
            return tuple((-(-height // stride), -(-width // stride)) for height, width in sizes)

        return ImageSizes(shrink(self.own), shrink(self.everywhere))

    @property
    def count(self) -> int:
        return len(self.everywhere)

    @property
    def cells(self) -> int:
        return sum(height * width for height, width in self.everywhere)

    @property
    def largest(self) -> Size:
        return max(height for height, _ in self.everywhere), max(width for _, width in self.everywhere)
