"""What only consecutive frames can show: flicker, and what a stock tracker makes of the same boxes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...boxes import best_pairs, ious
from ...errors import UserError
from ...evaluation.matches import COCO_DETECTIONS, ap50_of
from .bootstrap import read_scored

SHOWN = 0.25  # the cut at which flicker is counted
SAME_LABEL = 0.2  # the IoU at which two frames' labels are taken for one object
Box = dict[str, Any]  # in COCO's form


@dataclass(frozen=True)
class ScoredVideo:
    truth: dict[str, Any]  # whose images are in the order of time
    detections: list[Box]
    max_detections: int = COCO_DETECTIONS

    @classmethod
    def read(cls, folder: Path, max_detections: int = COCO_DETECTIONS) -> "ScoredVideo":
        truth, detections = read_scored(folder)
        return cls(truth, detections, max_detections)

    def flicker(self) -> tuple[int, int]:
        """How often a labelled object is found in one of two neighbouring frames only, and in either."""
        labels = self._by_frame(self.truth["annotations"], lambda box: not box["iscrowd"])
        shown = self._by_frame(self.detections, lambda box: box["score"] >= SHOWN)
        found = [
            np.isin(np.arange(len(objects)), _pairs(objects, boxes, 0.5)[0])
            for objects, boxes in zip(labels, shown, strict=True)
        ]
        changes = either = 0
        for (before, was_found), (after, is_found) in pairwise(zip(labels, found, strict=True)):
            earlier, later = _pairs(before, after, SAME_LABEL)
            changes += int(np.sum(was_found[earlier] != is_found[later]))
            either += int(np.sum(was_found[earlier] | is_found[later]))
        return changes, either

    def ap50_after_byte_track(self, **settings: Any) -> float:
        """Of the boxes to which Roboflow's ByteTrack gives an id."""
        try:
            import supervision
            from trackers import ByteTrackTracker
        except ImportError as error:
            raise UserError(
                "A video benchmark compares with ByteTrack. Run `pip install trackers`."
            ) from error
        tracker, kept = ByteTrackTracker(**settings), []
        for boxes in self._by_frame(self.detections, lambda box: True):
            given = supervision.Detections(
                _corners(boxes),
                confidence=np.array([box["score"] for box in boxes]),
                class_id=np.arange(len(boxes)),  # it ignores classes, so this can carry the index
            )
            tracked: Any = tracker.update(given)
            kept += [boxes[index] for index in tracked.class_id[tracked.tracker_id >= 0]]
        return ap50_of(self.truth, kept, self.max_detections)

    def _by_frame(self, boxes: Sequence[Box], wanted: Callable[[Box], bool]) -> list[list[Box]]:
        frames = defaultdict(list)
        for box in filter(wanted, boxes):
            frames[box["image_id"]].append(box)
        return [frames[image["id"]] for image in self.truth["images"]]


def _corners(boxes: Sequence[Box]) -> np.ndarray:
    places = np.array([box["bbox"] for box in boxes], float).reshape(-1, 4)
    return np.hstack([places[:, :2], places[:, :2] + places[:, 2:]])


def _pairs(first: Sequence[Box], second: Sequence[Box], least: float) -> tuple[np.ndarray, np.ndarray]:
    overlaps = ious(_corners(first), _corners(second))
    alike = np.equal.outer(*([box["category_id"] for box in boxes] for boxes in (first, second)))
    return best_pairs(overlaps * (alike & (overlaps >= least)))
