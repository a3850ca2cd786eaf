"""Boxes, masks, keypoints and captions on BGR pictures.

With OpenCV, because Detectron2's Visualizer takes longer for a frame than a small detector does.
"""

import colorsys
from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from detectron2.data.datasets.builtin_meta import COCO_PERSON_KEYPOINT_NAMES, KEYPOINT_CONNECTION_RULES

from ..data.images import size_of
from .lettering import label_picture

_GOLDEN_RATIO = 0.618  # stepping the hue by it keeps any number of classes apart
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
KEYPOINT_THRESHOLD = 0.05  # as in Detectron2's Visualizer
_TINT = 0.4
_LIMBS = [
    *KEYPOINT_CONNECTION_RULES,
    *((f"{side}_shoulder", f"{side}_hip", _WHITE) for side in ("left", "right")),
]


def draw_scaled(
    image: np.ndarray,
    scale: float,
    boxes: Iterable[Sequence[float]],
    class_indices: Sequence[int],
    class_names: Sequence[str],
) -> np.ndarray:
    """Resizes before it draws, so that lines and labels look the same for any image size."""
    size = [max(round(side * scale), 1) for side in size_of(image)]
    canvas = cv2.resize(image, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC)
    labels = ("" if index < 0 else class_names[index] for index in class_indices)
    add_boxes(canvas, ([edge * scale for edge in box] for box in boxes), labels, class_indices)
    return canvas


def add_boxes(
    canvas: np.ndarray, boxes: Iterable[Sequence[float]], labels: Iterable[str], class_indices: Iterable[int]
) -> None:
    """`boxes` coloured by class, or grey for a negative index. An empty label draws only the box.

    A box is XYXY, or rotated as for `corners_of`. Later labels lie on earlier ones, and all on the lines.
    """
    plates = []
    for box, label, class_index in zip(boxes, labels, class_indices, strict=True):
        colour = _colour(int(class_index))
        if len(box) == 4:
            left, top, right, bottom = (round(float(edge)) for edge in box)
            cv2.rectangle(canvas, (left, top), (right - 1, bottom - 1), colour, _line_width(canvas))
        else:
            corners = corners_of(box).round().astype(np.int32)
            cv2.polylines(canvas, [corners], True, colour, _line_width(canvas), cv2.LINE_AA)
            left, top = corners[corners[:, 1].argmin()].tolist()
        if label:
            plate = label_picture(label, _text_size(canvas), colour, _BLACK)
            plates.append((plate, left, top - len(plate)))
    for plate, left, top in plates:
        _paste(canvas, plate, left, top)


def corners_of(rotated_box: Sequence[float]) -> np.ndarray:
    """(4, 2), from Detectron2's centre x and y, width, height and degrees counter-clockwise."""
    x, y, width, height, angle = rotated_box
    return cv2.boxPoints(((x, y), (width, height), -angle)).astype(float)


def add_mask(canvas: np.ndarray, mask: np.ndarray, colour_index: int) -> None:
    """Tints and outlines an (H, W) bool mask."""
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    if not width:
        return
    window = np.s_[top : top + height, left : left + width]
    inside, colour = np.ascontiguousarray(mask[window]).view(np.uint8), _colour(colour_index)
    tinting = np.column_stack([(1 - _TINT) * np.eye(3), _TINT * np.array(colour)])
    cv2.copyTo(cv2.transform(canvas[window], tinting), inside, canvas[window])
    outlines = cv2.findContours(inside, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE, offset=(left, top))[0]
    cv2.drawContours(canvas, outlines, -1, colour)


def add_keypoints(canvas: np.ndarray, keypoints: np.ndarray, class_index: int) -> None:
    """(K, 3) x, y and score. COCO's 17 points are joined into a skeleton."""
    seen = {k: (int(x), int(y)) for k, (x, y, score) in enumerate(keypoints) if score > KEYPOINT_THRESHOLD}
    width = _line_width(canvas)
    if len(keypoints) == len(COCO_PERSON_KEYPOINT_NAMES):
        for *names, rgb in _LIMBS:
            first, second = map(COCO_PERSON_KEYPOINT_NAMES.index, names)
            if first in seen and second in seen:
                cv2.line(canvas, seen[first], seen[second], rgb[::-1], width, cv2.LINE_AA)
    for point in seen.values():
        cv2.circle(canvas, point, width + 1, _colour(class_index), cv2.FILLED, cv2.LINE_AA)


def add_caption(canvas: np.ndarray, text: str) -> None:
    _paste(canvas, label_picture(text, round(1.25 * _text_size(canvas)), _BLACK, _WHITE), 0, 0)


def _paste(canvas: np.ndarray, plate: np.ndarray, left: int, top: int) -> None:
    """Moved, and if need be cut, to lie within the canvas."""
    plate = plate[: canvas.shape[0], : canvas.shape[1]]
    height, width = plate.shape[:2]
    top, left = min(max(top, 0), canvas.shape[0] - height), min(max(left, 0), canvas.shape[1] - width)
    canvas[top : top + height, left : left + width] = plate


def _line_width(canvas: np.ndarray) -> int:
    return max(1, round(min(canvas.shape[:2]) / 400))


def _text_size(canvas: np.ndarray) -> int:
    return max(10, round(min(canvas.shape[:2]) / 45))


def _colour(index: int) -> tuple[int, ...]:
    if index < 0:
        return (170, 170, 170)
    return tuple(
        round(255 * part) for part in colorsys.hsv_to_rgb((0.33 + index * _GOLDEN_RATIO) % 1, 0.7, 1)
    )
