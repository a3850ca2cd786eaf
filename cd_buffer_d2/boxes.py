"""Arrays of boxes (N, 4) as corners: how they overlap, and which belong together."""

import numpy as np
from pycocotools import mask as coco_mask


def ious(first: np.ndarray, second: np.ndarray, inside: bool = False) -> np.ndarray:
    """(N, M). With `inside`, the share of each of the first that lies in each of the second instead."""
    ours, theirs = (
        np.hstack([each[:, :2], each[:, 2:] - each[:, :2]], dtype=float) for each in (first, second)
    )
    return np.reshape(coco_mask.iou(ours, theirs, [inside] * len(theirs)), (len(ours), len(theirs)))


def areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])


def clipped(boxes: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.clip(boxes, 0, size[::-1] * 2)


def best_pairs(affinity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, paired from the highest affinity down. Zero pairs nothing."""
    rows, columns = affinity.nonzero()
    order = np.argsort(-affinity[rows, columns], kind="stable")
    pairs: dict[int, int] = {}
    taken = set()
    for row, column in zip(rows[order].tolist(), columns[order].tolist(), strict=True):
        if row not in pairs and column not in taken:
            pairs[row] = column
            taken.add(column)
    return np.array(list(pairs), int), np.array(list(pairs.values()), int)


def to_shapes(boxes: np.ndarray) -> np.ndarray:
    """The centre and the logarithms of width and height, in which an object moves steadily."""
    sides = np.maximum(boxes[:, 2:] - boxes[:, :2], 1e-3)
    return np.hstack([boxes[:, :2] + sides / 2, np.log(sides)])


def to_boxes(shapes: np.ndarray, zoom: float = 1.0) -> np.ndarray:
    half = np.exp(shapes[:, 2:]) * (zoom / 2)
    return np.hstack([shapes[:, :2] - half, shapes[:, :2] + half])
