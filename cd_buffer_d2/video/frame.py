"""What passes from the readers to the writers."""

from dataclasses import dataclass

import numpy as np

DEFAULT_DURATION = 1 / 25  # of a frame whose input gives no rate
# Seconds without a frame. The output video shows a longer gap as one second, since MP4 cannot hold hours.
LONGEST_GAP = 600.0
AFTER_FAILURE = 2**31  # the index in a file that has been reported as broken


@dataclass(frozen=True)
class Frame:
    image: np.ndarray | None  # (H, W, 3) BGR uint8, as a player shows it; None if it could not be read
    error: str | None = None  # why not
    clip: int = 0  # which of the input's files it is from
    index: int = 0  # its place in that file
    time: float | None = None  # seconds since the file's first frame; None for a still image
    duration: float = DEFAULT_DURATION
    dropped: int = 0  # live frames left out just before this one
    connection: int = 0  # how many reconnects, or fresh starts of the timestamps, came before this frame
    shortened: float = 0.0  # seconds by which the output video has shortened the gaps before this frame


@dataclass(frozen=True)
class Position:
    """Where to go on from. A live input, which cannot be read again, needs more than the first two."""

    clip: int = 0
    index: int = 0
    time: float = 0.0
    connection: int = 0
    shortened: float = 0.0

    @classmethod
    def at(cls, frame: Frame) -> "Position":
        return cls(frame.clip, frame.index, frame.time or 0.0, frame.connection, frame.shortened)

    @classmethod
    def after(cls, frame: Frame) -> "Position":
        if frame.error and frame.time is None:
            return cls(frame.clip, AFTER_FAILURE)
        end = (frame.time or 0.0) + frame.duration
        return cls(frame.clip, frame.index + 1, end, frame.connection, frame.shortened)


def shortening(gap: float) -> float:
    return gap - 1 if gap > LONGEST_GAP else 0.0
