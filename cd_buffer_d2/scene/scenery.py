"""Tells what moves from what is part of a fixed camera's scenery."""

from collections.abc import Iterable

import cv2
import numpy as np

_SIDE = 320  # pixels of the longer side, at which frames are compared
# The share of a box's texture that is not the scenery's, from which it moves. Raising it passes over more
# lamps and signs, and more faint or slow objects.
MOVING_SHARE = 0.4


class Scenery:
    """The median texture of some frames of a shot. For a camera that moves it is blank, so all boxes move."""

    def __init__(self, frames: Iterable[np.ndarray]) -> None:
        self._texture = np.median([_texture_of(frame) for frame in frames], 0)

    def moves(self, frame: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """For boxes (N, 4) in the frame's pixels."""
        texture = _texture_of(frame)
        change = np.square(texture - self._texture)
        noise = 4 * np.median(change) + 1e-6  # or a box on a plain, dark road would be all change
        whole = np.square(texture) + np.square(self._texture) + noise
        size = np.array(texture.shape[::-1])
        corners = boxes * np.tile(size / frame.shape[1::-1], 2)
        left, top = np.clip(corners[:, :2], 0, size - 1).astype(int).T
        right, bottom = np.clip(np.ceil(corners[:, 2:]), np.c_[left, top] + 1, size).astype(int).T
        sums = cv2.integral(change - MOVING_SHARE * whole, sdepth=cv2.CV_64F)
        return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left] > 0


def _texture_of(frame: np.ndarray) -> np.ndarray:
    """The fine detail of the logarithm, which a headlamp's beam or a change of exposure leaves as it is."""
    scale = min(_SIDE / max(frame.shape[:2]), 1)
    size = [max(round(side * scale), 1) for side in frame.shape[1::-1]]
    grey = cv2.resize(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), size, interpolation=cv2.INTER_AREA)
    level = np.log(grey.astype(np.float32) + 16)
    return cv2.GaussianBlur(level, (0, 0), 0.5) - cv2.GaussianBlur(level, (0, 0), 2)
