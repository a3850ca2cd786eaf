"""Recognises a camera and its light from one frame, without a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

_EDGE_GRID, _LIGHT_GRID = (64, 48), (4, 3)  # width and height
_SWAY = 6  # cells of the edges' grid by which a camera may have moved
# The least share of the footage's own likeness that a frame's edges must have. Raising it turns away more
# frames of other cameras, and more of the own camera behind a large vehicle.
SAME_CAMERA = 0.55
LEAST_LIKENESS = 0.3  # Raising it turns away more frames of a camera that moves, and of others like it.
# Between the logarithms of two frames' light, exposure apart. Raising it admits more of dawn.
SAME_LIGHT = 0.14
EXPOSURE = 0.45  # the logarithm of the factor by which a whole picture may have become brighter or darker
# Between two frames' tones. Raising it follows a moving camera into more new places, and into other light.
SAME_TONE = 0.25


@dataclass(frozen=True)
class Appearance:
    edges: np.ndarray  # (h, w) in -1 to 1, which tell the camera
    light: np.ndarray  # the logarithm of each coarse cell's brightness, which tells the hour and the weather
    tone: np.ndarray  # the light wherever the camera points: its level, and what the exposure leaves alone

    @classmethod
    def of(cls, frame: np.ndarray) -> "Appearance":
        """From an (H, W, 3) uint8 BGR frame."""
        coloured = cv2.resize(frame, [4 * side for side in _EDGE_GRID])
        sampled = cv2.cvtColor(coloured, cv2.COLOR_BGR2GRAY)
        level = np.log(cv2.resize(sampled, _EDGE_GRID, interpolation=cv2.INTER_AREA).astype(np.float32) + 10)
        detail = cv2.GaussianBlur(level, (0, 0), 0.7) - cv2.GaussianBlur(level, (0, 0), 2)
        inner = np.s_[6:-6, 8:-8]  # without captions and black borders
        dark, middle, bright = np.percentile(level[inner], [5, 50, 95])
        coarse = cv2.resize(coloured, _EDGE_GRID, interpolation=cv2.INTER_AREA)
        colours = np.log(coarse[inner] + np.float32(10))
        tints = (colours - colours.mean(2, keepdims=True)).reshape(-1, 3)
        colourfulness = np.log(tints.std() + 0.01) / 2
        tone = [middle, (middle - dark) / 2, (bright - middle) / 2, *2 * tints.mean(0), colourfulness]
        light = cv2.resize(level, _LIGHT_GRID, interpolation=cv2.INTER_AREA)
        # Faint edges count as much as strong ones, or a few lamps would decide.
        return cls(np.tanh(detail / 0.05), light, np.array(tone, np.float32))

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
    # Of every frame, if the camera moves. Any frame in such a light is then admitted, whatever its view.
    tones: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    @classmethod
    def of(cls, stretches: Sequence[Sequence[Appearance]], roams: bool = False) -> "Appearances":
        rows = []
        for frames in stretches:
            edges = np.median([frame.edges for frame in frames], 0)
            own = float(np.median([frame.likeness(edges) for frame in frames]))
            light = np.median([frame.light for frame in frames], 0)
            rows.append((edges, light, max(SAME_CAMERA * own, LEAST_LIKENESS)))
        tones = [frame.tone for frames in stretches for frame in frames if roams]
        return cls(*(np.array(column, np.float32) for column in (*zip(*rows, strict=True), tones)))

    def __contains__(self, frame: Appearance) -> bool:
        if len(self.tones):
            apart = self.tones - frame.tone
            exposed_alike = np.abs(apart[:, 0]) < EXPOSURE
            if (exposed_alike & (np.linalg.norm(apart[:, 1:], axis=1) < SAME_TONE)).any():
                return True
        apart = self.light - frame.light
        exposure = np.median(apart, (1, 2), keepdims=True)
        lit_alike = abs(exposure.ravel()) < EXPOSURE
        lit_alike &= np.median(abs(apart - exposure), (1, 2)) < SAME_LIGHT
        return any(frame.likeness(self.edges[n]) > self.likeness[n] for n in np.flatnonzero(lit_alike))
