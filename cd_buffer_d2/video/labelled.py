"""What the formats of datasets need to know of a detection and its image."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..data.dataset import Extent
from .drawing import KEYPOINT_THRESHOLD

Detection = dict[str, Any]  # as in detections.json: "box" and "class", and any of the other keys
_VISIBLE = 2  # COCO's flag


@dataclass(frozen=True)
class LabelledImage:
    file_name: str  # below the dataset's folder of images
    size: Extent
    detections: Sequence[Detection]
    origin: dict[str, Any] = field(default_factory=dict)  # such as its video, frame and time


def keypoints_of(detection: Detection) -> list[tuple[float, float, int]]:
    """x, y and a flag in place of the score. A point that was not seen is all zeros."""
    values = detection["keypoints"]
    points = zip(values[::3], values[1::3], values[2::3], strict=True)
    return [(x, y, _VISIBLE) if score > KEYPOINT_THRESHOLD else (0, 0, 0) for x, y, score in points]
