"""Tells which frames are new evidence, and when the weather has changed. It needs no clear images."""

import numpy as np

from .look import GRID, Look

SAME_PICTURE = 0.4  # two thumbnails' distance, over the first one's own variation
MAX_REPEATS = 12  # a still camera gives a new frame this often
# Of the logarithms of brightness, contrast and black: their spread before it is known, and at the least.
USUAL_SPREAD, LEAST_SPREAD = 0.3, 0.15
STEADY_SPREAD = 0.25
# The weather has changed when a running mean of the frames' deviations is four of its standard errors out.
DRIFT_RATE, DRIFT_LIMIT = 0.25, 1.5
MEMORY = 64  # new frames


class Scene:
    def __init__(self) -> None:
        self.last = np.zeros(GRID, np.float32)  # the latest new frame
        self.counts = np.zeros(2)  # new frames in this weather, and repeats since the latest
        self.levels = np.zeros((3, 3))  # the mean, the variance and the drift of each logarithm

    @property
    def steady(self) -> bool:
        """Whether brightness and contrast stay much the same from frame to frame."""
        return bool(self.levels[1, :2].max() < STEADY_SPREAD**2)

    def is_new(self, look: Look) -> bool:
        """Call it once for each frame, in order."""
        self.counts[1] += 1
        change = np.square(look.thumbnail - self.last).mean()
        if self.counts[1] < MAX_REPEATS and change <= SAME_PICTURE**2 * self.last.var():
            return False
        self.last[:], self.counts[1] = look.thumbnail, 0
        return True

    def changes_with(self, look: Look) -> bool:
        """Take in a new frame. True if another weather starts with it."""
        mean, variance, drift = self.levels
        levels = np.log([look.brightness + 10, look.contrast + 3, look.black + 10])
        drift += DRIFT_RATE * ((levels - mean) / np.sqrt(variance + LEAST_SPREAD**2) - drift)
        changed = bool(self.counts[0] and np.abs(drift).max() > DRIFT_LIMIT)
        if changed or not self.counts[0]:
            mean[:], variance[:], drift[:], self.counts[0] = levels, USUAL_SPREAD**2, 0, 0
        self.counts[0] = count = min(self.counts[0] + 1, MEMORY)
        variance += ((levels - mean) ** 2 - variance) / (count + 1)
        mean += (levels - mean) / count
        return changed
