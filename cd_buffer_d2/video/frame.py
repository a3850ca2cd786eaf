"""What passes from the readers to the writers."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

DEFAULT_DURATION = 1 / 25  # of a frame whose input gives no rate


@dataclass(frozen=True)
class Frame:
    image: np.ndarray | None  # (H, W, 3) BGR uint8; None if it could not be read
    error: str | None = None  # why not
    clip: int = 0  # which of the input's files it is from
    index: int = 0  # its place in that file
    time: float | None = None  # seconds since the file's first frame; None for a still image
    duration: float = DEFAULT_DURATION
    pixel_shape: Fraction = Fraction(1)  # a pixel's width over its height
    dropped: int = 0  # live frames left out just before this one
    connection: int = 0  # how often a live input had been reconnected before this frame


@dataclass(frozen=True)
class Position:
    """Where to go on from."""

    clip: int = 0
    index: int = 0
    time: float = 0.0  # needed for a live input, which cannot be read again
    connection: int = 0

    @classmethod
    def at(cls, frame: Frame) -> "Position":
        return cls(frame.clip, frame.index, frame.time or 0.0, frame.connection)

    @classmethod
    def after(cls, frame: Frame) -> "Position":
        return cls(frame.clip, frame.index + 1, (frame.time or 0.0) + frame.duration, frame.connection)
