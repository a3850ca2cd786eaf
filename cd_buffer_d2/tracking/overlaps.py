"""Boxes (N, 4) as corners and as shapes, how they overlap, and which belong together."""

import numpy as np


def to_shapes(boxes: np.ndarray) -> np.ndarray:
    """The centre and the logarithms of width and height, in which an object moves steadily."""
    sides = np.maximum(boxes[:, 2:] - boxes[:, :2], 1e-3)
    return np.hstack([boxes[:, :2] + sides / 2, np.log(sides)])


def to_boxes(shapes: np.ndarray, zoom: float = 1.0) -> np.ndarray:
    half = np.exp(shapes[:, 2:]) * (zoom / 2)
    return np.hstack([shapes[:, :2] - half, shapes[:, :2] + half])


def areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])


def clipped(boxes: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.clip(boxes, 0, size[::-1] * 2)


def intersections(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(N, M) areas."""
    ours, theirs = first.astype(np.float32).T[:, :, None], second.astype(np.float32).T.copy()
    width, height = (
        np.maximum(np.minimum(ours[axis + 2], theirs[axis + 2]) - np.maximum(ours[axis], theirs[axis]), 0)
        for axis in (0, 1)
    )
    return width * height


def ious(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shared = intersections(first, second)
    return shared / (
        areas(first).astype(np.float32)[:, None] + areas(second).astype(np.float32) - shared + 1e-9
    )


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
