"""All that a model found in one frame, as JSON in COCO's encodings and as a picture."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cv2
import numpy as np
import torch
from detectron2.structures import Instances
from pycocotools import mask as coco_mask

from ..video.drawing import add_boxes, add_keypoints, add_mask

logger = logging.getLogger(__name__)

_KNOWN = (
    *("pred_boxes", "scores", "pred_classes", "track_ids", "seen", "model_scores"),
    *("pred_masks", "pred_keypoints", "pred_keypoint_heatmaps", "pred_rotated_boxes"),
)
_MOST_VALUES = 4096  # per detection, of an output that only a custom head has


@dataclass(frozen=True)
class Findings:
    instances: Instances  # on the CPU
    class_names: Sequence[str]
    segment_ids: np.ndarray | None = None  # (H, W) of a panoptic model; 0 belongs to no segment
    segments: Sequence[dict[str, Any]] = field(default_factory=list)  # as Detectron2 describes them
    stuff: np.ndarray | None = None  # (H, W) classes of a model that gives them without segments

    @classmethod
    def of(cls, found: Mapping[str, Any], class_names: Sequence[str]) -> "Findings":
        """From a result in DefaultPredictor's form."""
        instances = found["instances"].to("cpu")
        if "panoptic_seg" in found:
            ids, segments = found["panoptic_seg"]
            return cls(instances, class_names, ids.cpu().numpy(), segments)
        if "sem_seg" in found:
            return cls(instances, class_names, stuff=found["sem_seg"].argmax(0).cpu().numpy())
        return cls(instances, class_names)

    def as_json(self) -> dict[str, Any]:
        described: dict[str, Any] = {"detections": self._detections()}
        if self.segment_ids is not None:
            described["segments_info"] = [self._segment(self.segment_ids, each) for each in self.segments]
        if self.stuff is not None:
            described["sem_seg"] = [
                {"category_id": index, "segmentation": _run_lengths(mask)} for index, mask in self._stuff()
            ]
        return described

    def segment_picture(self) -> np.ndarray | None:
        """In BGR, COCO's panoptic PNG, where a segment's id is R + 256 G + 65536 B."""
        if self.segment_ids is None:
            return None
        return np.stack([self.segment_ids >> shift & 255 for shift in (16, 8, 0)], -1).astype(np.uint8)

    def draw(self, canvas: np.ndarray, threshold: float) -> None:
        """The strongest detection comes last, and so lies on top."""
        for index, mask in self._stuff():
            add_mask(canvas, mask, len(self.class_names) + index)
        order = self.instances.scores.argsort(stable=True)
        shown = self.instances[order[self.instances.scores[order] > threshold]]
        classes, tracks = shown.pred_classes.tolist(), _track_ids(shown)
        colours = [track or index for track, index in zip(tracks, classes, strict=True)]
        if shown.has("pred_masks"):
            for mask, colour in zip(masks_of(shown), colours, strict=True):
                add_mask(canvas, mask, colour)
        if shown.has("pred_keypoints"):
            for keypoints, colour in zip(shown.pred_keypoints.float().numpy(), colours, strict=True):
                add_keypoints(canvas, keypoints, colour)
        labels = [
            f"{self.class_names[index]}{f' #{track}' if track else ''} {score:.0%}"
            for index, track, score in zip(classes, tracks, shown.scores.tolist(), strict=True)
        ]
        boxes = shown.pred_rotated_boxes if shown.has("pred_rotated_boxes") else shown.pred_boxes
        add_boxes(canvas, _tensor(boxes).tolist(), labels, colours)

    def _detections(self) -> list[dict[str, Any]]:
        found = self.instances
        columns = {
            "box": _rounded(found.pred_boxes.tensor, 2),
            "score": _rounded(found.scores, 4),
            "class": [self.class_names[index] for index in found.pred_classes.tolist()],
        }
        if found.has("seen"):
            columns["seen"] = found.seen.tolist()
            own = zip(_rounded(found.model_scores, 4), columns["seen"], strict=True)
            columns["model_score"] = [score if seen else None for score, seen in own]
        if found.has("pred_rotated_boxes"):
            columns["rotated_box"] = _rounded(_tensor(found.pred_rotated_boxes), 2)
        if found.has("pred_masks"):
            columns["segmentation"] = [_run_lengths(mask) for mask in masks_of(found)]
        if found.has("pred_keypoints"):  # COCO counts pixels, whose centres Detectron2 puts at a half
            columns["keypoints"] = _rounded(
                (found.pred_keypoints - torch.tensor([0.5, 0.5, 0])).flatten(1), 3
            )
        for name, values in found.get_fields().items():
            if name in _KNOWN:
                continue
            values = _tensor(values)
            if isinstance(values, torch.Tensor) and values.shape[1:].numel() <= _MOST_VALUES:
                columns[name] = _rounded(values, 4)
            else:
                _report_left_out(name)
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        tracks = _track_ids(found)
        return [row | {"track_id": track} if track else row for row, track in zip(rows, tracks, strict=True)]

    def _segment(self, ids: np.ndarray, segment: dict[str, Any]) -> dict[str, Any]:
        mask = (ids == segment["id"]).view(np.uint8)
        described = {key: segment[key] for key in ("id", "category_id", "isthing")}
        if segment["isthing"]:
            described["class"] = self.class_names[segment["category_id"]]
        return described | {"area": cv2.countNonZero(mask), "bbox": list(cv2.boundingRect(mask))}

    def _stuff(self) -> list[tuple[int, np.ndarray]]:
        if self.stuff is not None:
            return [(index, self.stuff == index) for index in np.unique(self.stuff).tolist()]
        return [(s["category_id"], self.segment_ids == s["id"]) for s in self.segments if not s["isthing"]]


def _tensor(values: Any) -> Any:
    return getattr(values, "tensor", values)


def _track_ids(found: Instances) -> list[int | None]:
    if not found.has("track_ids"):
        return [None] * len(found)
    return [track if track > 0 else None for track in found.track_ids.tolist()]


def masks_of(found: Instances) -> np.ndarray:
    """(N, H, W) bool. torchvision's models give (N, 1, H, W) probabilities."""
    masks = found.pred_masks.reshape(len(found), *found.pred_masks.shape[-2:])
    return (masks if masks.dtype == torch.bool else masks > 0.5).contiguous().numpy()


def _run_lengths(mask: np.ndarray) -> dict[str, Any]:
    by_columns = cv2.transpose(mask.view(np.uint8)).T  # many times faster than np.asfortranarray
    encoded = coco_mask.encode(by_columns)
    return {"size": list(mask.shape), "counts": encoded["counts"].decode("ascii")}


def _rounded(values: torch.Tensor, digits: int) -> list[Any]:
    return (values.double().round(decimals=digits) if values.is_floating_point() else values).tolist()


@cache
def _report_left_out(name: str) -> None:
    logger.warning("The model's output %s is too large for JSON, or no tensor. Read it from Python.", name)
