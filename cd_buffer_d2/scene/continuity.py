"""Tells from the pictures and their times whether a frame continues the one before it."""

from dataclasses import dataclass

import cv2
import numpy as np

GRID = (160, 120)  # width and height of a glimpse
USUAL_INTERVAL = 0.14  # seconds between frames that have no time
LONGEST_GAP = 2.0  # seconds. Raising it keeps more ids over an outage, and gives more to the wrong objects.
# The correlation of two frames' edges. Raising it ends more tracks at cuts, and more in a fast pan.
SAME_VIEW = 0.47
# A frame with few edges continues if this share of it is as before. Raising it ends more tracks in the dark.
UNCHANGED_SHARE = 0.8
_EDGE_GRID, _MARGINS = (48, 36), (5, 2)  # the view may move by the margins


@dataclass(frozen=True)
class Glimpse:
    """What tracking needs to know of a frame."""

    grey: np.ndarray  # uint8, of the size GRID
    size: tuple[int, int]  # the frame's height and width
    time: float | None = None  # in seconds
    clip: int | str = 0  # tracks end when it changes

    @classmethod
    def of(cls, frame: np.ndarray, time: float | None = None, clip: int | str = 0) -> "Glimpse":
        """From an (H, W, 3) uint8 BGR frame."""
        sampled = cv2.cvtColor(cv2.resize(frame, (2 * GRID[0], 2 * GRID[1])), cv2.COLOR_BGR2GRAY)
        grey = cv2.resize(sampled, GRID, interpolation=cv2.INTER_AREA)
        return cls(grey, (frame.shape[0], frame.shape[1]), time, clip)


@dataclass(frozen=True)
class Passage:
    """What happened between a frame and the one before it."""

    seconds: float
    change: np.ndarray  # of each cell of GRID, in grey levels
    size: tuple[int, int]

    def motion_in(self, boxes: np.ndarray) -> np.ndarray:
        """The mean change within each box (N, 4)."""
        scale = np.tile(np.divide(GRID, self.size[::-1]), 2)
        left, top = np.clip(boxes[:, :2] * scale[:2], 0, np.subtract(GRID, 1)).astype(int).T
        right, bottom = np.clip(np.ceil(boxes[:, 2:] * scale[2:]), np.c_[left, top] + 1, GRID).astype(int).T
        sums = cv2.integral(self.change)
        total = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
        return total / ((right - left) * (bottom - top))


def seconds_between(before: Glimpse | None, after: Glimpse, interval: float) -> float | None:
    """`interval` for frames with no time. None after a long gap or a jump back, and for another clip."""
    if before is None or (before.clip, before.size) != (after.clip, after.size):
        return None
    seconds = 0.0 if before.time is None or after.time is None else after.time - before.time
    return (seconds or interval) if 0 <= seconds <= LONGEST_GAP else None


def passage_between(
    before: Glimpse | None, after: Glimpse, interval: float = USUAL_INTERVAL
) -> Passage | None:
    """None wherever `seconds_between` is, and after a cut."""
    seconds = seconds_between(before, after, interval)
    if before is None or seconds is None or not same_view(before.grey, after.grey):
        return None
    return Passage(seconds, cv2.absdiff(before.grey, after.grey), after.size)


def same_view(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two small grey pictures, in 0 to 255, are from one camera at nearly one moment."""
    old, new = (
        cv2.resize(grey.astype(np.float32), _EDGE_GRID, interpolation=cv2.INTER_AREA)
        for grey in (before, after)
    )
    if (np.abs(new - old) < 2).mean() > UNCHANGED_SHARE:
        return True
    across, down = _MARGINS
    middle = _edges(new)[down:-down, across:-across]
    is_blank = middle.std() < 1e-3  # which OpenCV takes to match anything
    return not is_blank and cv2.matchTemplate(_edges(old), middle, cv2.TM_CCOEFF_NORMED).max() > SAME_VIEW


def _edges(grey: np.ndarray) -> np.ndarray:
    """Faint edges count as much as strong ones, or a few lamps would decide."""
    light = np.log(grey + 20)
    return np.tanh((cv2.GaussianBlur(light, (0, 0), 0.7) - cv2.GaussianBlur(light, (0, 0), 2)) / 0.05)
