"""Cropping and resizing, of pixels and of a record's size and boxes."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from ..errors import UserError
from .dataset import Extent, Record, annotation
from .images import size_of, size_text


def crop_offset(size: Extent, crop: Extent) -> tuple[int, int]:
    """Left and top of a centre crop, rounded as Weather KITTI rounds them."""
    return size[0] // 2 - crop[0] // 2, size[1] // 2 - crop[1] // 2


def crop_pixels(pixels: np.ndarray, size: Extent) -> np.ndarray:
    left, top = crop_offset(size_of(pixels), size)
    return pixels[top : top + size[1], left : left + size[0]]


def crop_record(record: Record, size: Extent) -> Record:
    whole = record["width"], record["height"]
    if size[0] > whole[0] or size[1] > whole[1]:
        raise UserError(
            f"Cannot crop {size_text(size)} from {record['file_name']}, which is {size_text(whole)}. "
            "Crop less, or +resize first."
        )
    left, top = crop_offset(whole, size)
    return _move_boxes(record, size, scale=(1, 1), shift=(-left, -top))


def resize_pixels(pixels: np.ndarray, size: Extent) -> np.ndarray:
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def resize_record(record: Record, size: Extent) -> Record:
    scale = size[0] / record["width"], size[1] / record["height"]
    return _move_boxes(record, size, scale, shift=(0, 0))


def _move_boxes(record: Record, size: Extent, scale: tuple[float, float], shift: tuple[int, int]) -> Record:
    """Boxes are clipped to the new image, and dropped if nothing is left of them."""
    annotations = []
    for original in record["annotations"]:
        box = [
            min(max(value * scale[axis] + shift[axis], 0.0), float(size[axis]))
            for axis, value in zip((0, 1, 0, 1), original["bbox"], strict=True)
        ]
        if box[2] > box[0] and box[3] > box[1]:
            annotations.append(annotation(box, original["category_id"], original["iscrowd"]))
    return {**record, "width": size[0], "height": size[1], "annotations": annotations}


class Reshaping(NamedTuple):
    pixels: Callable[[np.ndarray, Extent], np.ndarray]
    record: Callable[[Record, Extent], Record]


RESHAPINGS = {"crop": Reshaping(crop_pixels, crop_record), "resize": Reshaping(resize_pixels, resize_record)}
