"""The student's pictures: crops around labelled objects from several frames, side by side.

Most of a frame is scenery, so such a picture teaches several times as much for the same work. It has a
frame's size, so that a model that resizes its input sees objects at their usual scale.
"""

from collections.abc import Callable
from itertools import pairwise, product

import cv2
import numpy as np

from ..boxes import areas, clipped
from ..modeling.detector import IGNORED
from .boxes import sure
from .labels import Boxes, joined

GRID = (3, 2)  # columns and rows, at the most. Raising it shows more objects, and cuts more of them.
# Widening it carries more of what is seen in near objects over to far ones, and spends less on true sizes.
ZOOM = (0.6, 1.5)
# How far a crop's tones change. Raising it prepares for more kinds of light, and less for the footage's own.
TONE, TINT = 0.4, 0.1
ANYWHERE = 0.15  # the share of crops around no object. Raising it teaches more scenery, and fewer objects.
WHOLE = 0.6  # of an object that a crop must show for it to be taught
_GREY = (114, 114, 114)


class Mosaics:
    def __init__(self, frame: Callable[[int], np.ndarray], labels: Boxes) -> None:
        self._frame, self._labels, boxes = frame, labels, joined(labels)
        self._frames = np.repeat(list(labels), list(map(len, labels.values())))
        self._centres = (boxes["box"][:, :2] + boxes["box"][:, 2:]) / 2
        # Far objects linger and come in crowds, so near ones are drawn more often.
        chances = boxes["score"].astype(float).clip(0) ** 2 * np.sqrt(areas(boxes["box"]))
        self._chances = chances / chances.sum()
        corners = sure(boxes)["box"]
        self._room = 1.5 * np.percentile(corners[:, 2:] - corners[:, :2], 90, axis=0)

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A BGR picture and its labels."""
        chosen = random.choice(len(self._frames), np.prod(GRID), p=self._chances)
        picture = np.empty_like(self._frame(self._frames[chosen[0]]))
        size = np.array(picture.shape[1::-1])
        counts = np.clip(size // self._room, 1, GRID).astype(int)
        spans = (pairwise(np.linspace(0, s, n + 1).astype(int)) for s, n in zip(size, counts, strict=True))
        labels = []
        for index, ((left, right), (top, bottom)) in zip(chosen, product(*spans), strict=False):
            crop, own = self._crop(index, np.array([right - left, bottom - top]), random)
            picture[top:bottom, left:right] = _retoned(crop, random)
            own["box"] += (left, top, left, top)
            labels.append(own)
        return picture, np.concatenate(labels)

    def _crop(
        self, index: int, size: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        frame, labels = self._frame(self._frames[index]), self._labels[self._frames[index]].copy()
        zoom = np.exp(random.uniform(*np.log(ZOOM)))
        whole, seen = np.array(frame.shape[1::-1]), size / zoom
        centre = self._centres[index] + random.uniform(-0.3, 0.3, 2) * seen
        if random.random() < ANYWHERE:
            centre = random.uniform(0, whole)
        margin = np.minimum(seen, whole) / 2
        scale = zoom * np.array([random.choice([-1, 1]), 1])  # mirrored or not
        shift = size / 2 - scale * np.clip(centre, margin, whole - margin)
        # Boxes count from a pixel's corner, and OpenCV from its centre.
        matrix = np.c_[np.diag(scale), shift + (scale - 1) / 2]
        crop = cv2.warpAffine(frame, matrix, size.tolist(), borderValue=_GREY)
        moved = np.sort(labels["box"].reshape(-1, 2, 2) * scale + shift, axis=1).reshape(-1, 4)
        labels["box"] = clipped(moved, crop.shape[:2])
        shown = areas(labels["box"]) / areas(moved)
        is_kept = shown > np.where(labels["score"] == IGNORED, 0, 0.1)  # an ignored region may be vast
        labels["score"][shown < WHOLE] = IGNORED
        return crop, labels[is_kept]


def _retoned(crop: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Another gamma and tint, and half of the time a veil, which hides a body and leaves its lamps."""
    levels, gamma = np.linspace(0, 1, 256), np.exp(random.uniform(-TONE, TONE))
    veil = max(random.uniform(-TONE, TONE), 0) * (1 - levels)
    curve = (1 - veil) * levels**gamma + veil * (crop.mean() / 255) ** gamma
    table = np.clip(curve[:, None] * np.exp(random.uniform(-TINT, TINT, 3)), 0, 1)
    return cv2.LUT(crop, (255 * table).round().astype(np.uint8)[None])
