"""How a frame looks, from a thumbnail: cheap enough to ask of every frame."""

from dataclasses import dataclass

import cv2
import numpy as np

GRID = (64, 128)
_TILES = 8  # along each side


@dataclass(frozen=True)
class Look:
    """All in grey levels, 0 to 255."""

    thumbnail: np.ndarray  # of the size GRID
    brightness: float
    contrast: float  # the mean of the tiles' standard deviations
    black: float  # the darkest cell, which fog lifts

    @classmethod
    def of(cls, frame: np.ndarray) -> "Look":
        """From an (H, W, 3) uint8 BGR frame."""
        height, width = GRID
        sampled = cv2.cvtColor(cv2.resize(frame, (2 * width, 2 * height)), cv2.COLOR_BGR2GRAY)
        small = cv2.resize(sampled, (width, height), interpolation=cv2.INTER_AREA).astype(np.float32)
        mean, square = (
            cv2.resize(x, (_TILES, _TILES), interpolation=cv2.INTER_AREA) for x in (small, small**2)
        )
        contrast = np.sqrt(np.maximum(square - mean**2, 0)).mean()
        return cls(small, float(mean.mean()), float(contrast), float(small.min()))
