"""Recognises a camera and its light from one frame, without a model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

_EDGE_GRID, _LIGHT_GRID = (64, 48), (4, 3)  # width and height
_SWAY = 2  # cells of the edges' grid by which a camera may have moved
# The least share of the footage's own likeness that a frame's edges must have. Raising it turns away more
# frames of other cameras, and more of the own camera behind a large vehicle.
SAME_CAMERA = 0.55
LEAST_LIKENESS = 0.3  # Raising it turns away more frames of a camera that moves, and of others like it.
# Between the logarithms of two frames' light. Raising it admits more of a change in exposure, and of dawn.
SAME_LIGHT = 0.25


@dataclass(frozen=True)
class Appearance:
    edges: np.ndarray  # (h, w) in -1 to 1, which tell the camera
    light: np.ndarray  # the logarithm of each coarse cell's brightness, which tells the hour and the weather

    @classmethod
    def of(cls, frame: np.ndarray) -> "Appearance":
        """From an (H, W, 3) uint8 BGR frame."""
        sampled = cv2.cvtColor(cv2.resize(frame, [4 * side for side in _EDGE_GRID]), cv2.COLOR_BGR2GRAY)
        level = np.log(cv2.resize(sampled, _EDGE_GRID, interpolation=cv2.INTER_AREA).astype(np.float32) + 10)
        detail = cv2.GaussianBlur(level, (0, 0), 0.7) - cv2.GaussianBlur(level, (0, 0), 2)
        # Faint edges count as much as strong ones, or a few lamps would decide.
        return cls(np.tanh(detail / 0.05), cv2.resize(level, _LIGHT_GRID, interpolation=cv2.INTER_AREA))

    def likeness(self, edges: np.ndarray) -> float:
        """The correlation of its edges with these, at the best of the small shifts."""
        middle = self.edges[_SWAY:-_SWAY, _SWAY:-_SWAY]
        if middle.std() < 1e-3:  # which OpenCV takes to match anything
            return 0.0
        return float(cv2.matchTemplate(edges, middle, cv2.TM_CCOEFF_NORMED).max())


@dataclass(frozen=True)
class Appearances:
    """The usual appearance of each of N stretches of footage."""

    edges: np.ndarray  # (N, h, w)
    light: np.ndarray
    likeness: np.ndarray  # (N,) that a frame must reach

    @classmethod
    def of(cls, stretches: Iterable[Sequence[Appearance]]) -> "Appearances":
        rows = []
        for frames in stretches:
            edges = np.median([frame.edges for frame in frames], 0)
            own = float(np.median([frame.likeness(edges) for frame in frames]))
            light = np.median([frame.light for frame in frames], 0)
            rows.append((edges, light, max(SAME_CAMERA * own, LEAST_LIKENESS)))
        return cls(*(np.array(column, np.float32) for column in zip(*rows, strict=True)))

    def __contains__(self, frame: Appearance) -> bool:
        distances = np.sqrt(np.square(self.light - frame.light).mean((1, 2)))
        lit_alike = np.flatnonzero(distances < SAME_LIGHT)
        return any(frame.likeness(self.edges[index]) > self.likeness[index] for index in lit_alike)
