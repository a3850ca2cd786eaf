"""Turns records into training samples, with boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from detectron2.data import detection_utils
from detectron2.data import transforms as T
from detectron2.structures import BoxMode

from . import read_frame
from .dataset import objects_of
from .stream import to_model_format, to_tensor

# A box of which a crop leaves less than this share is not a fair example of its class.
MIN_VISIBLE = 0.3
# The share of crops placed anywhere, so that the model also sees plain background.
BACKGROUND_SHARE = 0.15


class ObjectCrop(T.Augmentation):
    """A randomly zoomed crop that holds an object; each class in the frame is equally likely.

    Small crops with rare classes in them teach far more per second than whole frames do.
    """

    def __init__(self, size: Sequence[int], scales: Sequence[float]) -> None:
        self.size = np.array(size[::-1])  # width, height
        self.scales = scales

    def get_transform(self, image: np.ndarray, boxes: np.ndarray, classes: np.ndarray) -> T.Transform:
        extent = np.array([image.shape[1], image.shape[0]])
        zoom = max(np.random.uniform(self.scales[0], self.scales[1]), *(self.size / extent))
        window = (self.size / zoom).astype(int)
        if len(boxes) and np.random.random() > BACKGROUND_SHARE:
            wanted = np.random.choice(np.unique(classes))
            box = boxes[np.random.choice(np.flatnonzero(classes == wanted))]
            corner = (box[:2] + box[2:]) / 2 - window * np.random.uniform(0.1, 0.9, 2)
        else:
            corner = (extent - window) * np.random.random(2)
        left, top = np.clip(corner, 0, extent - window).astype(int).tolist()
        width, height = window.tolist()
        resize = T.ResizeTransform(height, width, *self.size[::-1].tolist())
        return T.TransformList([T.CropTransform(left, top, width, height), resize])


class TrainingMapper:
    def __init__(self, augmentations: list[T.Augmentation], input_format: str, keep_frames: bool) -> None:
        self.augmentations = T.AugmentationList(augmentations)
        self.input_format = input_format
        self.keep_frames = keep_frames
        self._frames: dict[tuple[Any, ...], np.ndarray] = {}

    def __call__(self, record: dict[str, Any]) -> dict[str, Any]:
        frame = self._read(record)
        objects = objects_of(record)
        boxes = np.array([annotation["bbox"] for annotation in objects], np.float32).reshape(-1, 4)
        sample = T.AugInput(frame, boxes=boxes)
        sample.classes = np.array([annotation["category_id"] for annotation in objects], int)
        self.augmentations(sample)

        height, width = sample.image.shape[:2]
        clipped = sample.boxes.clip(0, [width, height, width, height])
        visible = _area(clipped) > MIN_VISIBLE * _area(sample.boxes)
        annotations = [
            {"bbox": box, "bbox_mode": BoxMode.XYXY_ABS, "category_id": category}
            for box, category in zip(clipped[visible].tolist(), sample.classes[visible], strict=True)
        ]
        instances = detection_utils.annotations_to_instances(annotations, (height, width))
        return {"image": to_tensor(sample.image), "instances": instances, "height": height, "width": width}

    def _read(self, record: dict[str, Any]) -> np.ndarray:
        key = (record["dataset"], record["image_id"])
        frame = self._frames.get(key)
        if frame is None:
            frame = to_model_format(read_frame(record), self.input_format)
            if self.keep_frames:
                self._frames[key] = frame
        return frame


def _area(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
