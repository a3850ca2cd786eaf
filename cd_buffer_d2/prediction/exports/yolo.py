"""A dataset as Ultralytics trains on it: data.yaml, and a text file in labels/ for each image."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np
import yaml
from pycocotools import mask as coco_mask

from ...data.dataset import Extent
from ...storage.files import write_text
from ...video.drawing import corners_of
from ...video.labelled import Detection, LabelledImage, keypoints_of


def write_yolo(folder: Path, class_names: Sequence[str], images: Iterable[LabelledImage]) -> None:
    indices = {name: class_names.index(name) for name in class_names}
    settings: dict[str, object] = {"train": "images", "val": "images", "names": dict(enumerate(class_names))}
    for image in images:
        lines = []
        for detection in image.detections:
            values = (f"{value:.6f}" for value in _values(detection, image.size))
            lines.append(f"{indices[detection['class']]} {' '.join(values)}\n")
            if "keypoints" in detection:
                settings["kpt_shape"] = [len(detection["keypoints"]) // 3, 3]
        # Ultralytics looks beside the last folder named images, which may be one of the input's.
        name = "/labels/".join(f"/images/{image.file_name}".rsplit("/images/", 1))
        path = (folder / name[1:]).with_suffix(".txt")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(lines))
    write_text(folder / "data.yaml", yaml.safe_dump(settings, allow_unicode=True, sort_keys=False))


def _values(detection: Detection, size: Extent) -> list[float]:
    """As shares of the image: a box and any keypoints, a mask's outline, or a rotated box's corners."""
    start, end = _shares(detection["box"], size)
    box = [*(start + end) / 2, *(end - start)]
    if "keypoints" in detection:
        points = np.array(keypoints_of(detection), float)
        points[:, :2] = _shares(points[:, :2], size)
        return [*box, *points.ravel()]
    if "rotated_box" in detection:
        return _shares(corners_of(detection["rotated_box"]), size).ravel().tolist()
    if "segmentation" in detection:
        return _shares(_outline(detection), size).ravel().tolist()
    return box


def _shares(points: np.ndarray | Sequence[float], size: Extent) -> np.ndarray:
    """(N, 2). Ultralytics passes over an image that has a point outside it."""
    return np.clip(np.reshape(points, (-1, 2)) / size, 0, 1)


def _outline(detection: Detection) -> np.ndarray:
    """A line holds one polygon. A mask's parts are joined by paths of no width, walked there and back."""
    mask = np.ascontiguousarray(coco_mask.decode(detection["segmentation"]))
    found = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    parts = [part[:, 0] for part in found if len(part) > 2]
    if not parts:
        left, top, right, bottom = detection["box"]
        return np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    if len(parts) == 1:
        return parts[0]
    there = [np.vstack([part, part[:1]]) for part in parts]
    return np.vstack([*there, *(part[:1] for part in parts[-2:0:-1])])
