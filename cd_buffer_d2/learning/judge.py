"""Judges a student without labels, on frames that it has not trained on.

Scores rise whether or not AP does, so only their order counts here. The student must find the teacher's
tracks better than the source model does. Since a student also agrees with a bad teacher, it must besides
keep the objects that the source model tracks by itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..boxes import ious
from ..evaluation.matches import match
from ..modeling.families.module.loss import MIN_OVERLAP
from .boxes import SURE, sure
from .footage import Footage, frames_in
from .labels import Boxes, as_labels, tracked, with_motion

# Points of AP50. Raising it turns away more students that have only learnt their teacher's habits, and more
# that gain a little.
MIN_GAIN = 3.0
# Of the source model's AP50 on its own tracks. Raising it turns away more bad teachers, and more good ones
# whose boxes are drawn otherwise.
MIN_KEPT = 0.75
# A model with a lower AP50 on its own tracks is nearly blind, and most of those tracks are false. Raising it
# lets a good teacher overrule better models, and a bad one too.
STEADY = 50.0
MIN_OBJECTS = 10  # sightings. Fewer are no evidence.


@dataclass(frozen=True)
class Verdict:
    """AP50 of the source model and of the student. None where there are too few objects to tell."""

    on_teachers_tracks: tuple[float, float] | None
    on_own_tracks: tuple[float, float] | None

    @property
    def objection(self) -> str | None:
        if self.on_teachers_tracks is None:
            return "the frames that were held out have too few objects to judge by"
        if self.on_own_tracks and self.on_own_tracks[1] < MIN_KEPT * self.on_own_tracks[0]:
            return "the student loses objects that the model had found"
        if self.on_teachers_tracks[1] < self.on_teachers_tracks[0] + MIN_GAIN:
            return "the student finds the teacher's tracks no better than the model did"
        return None

    def __str__(self) -> str:
        if self.objection:
            return f"No gain was shown, so nothing is changed: {self.objection}."
        return "A gain was shown on frames that were held out."


def judge(footage: Footage, labels: Boxes, before: Boxes, after: Boxes) -> Verdict:
    """`before` and `after` are the source model's and the student's detections on the held-out frames."""
    shots = footage.held_out
    taught = {index: _only_moving_is_sure(labels[index]) for index in frames_in(shots)}
    own = as_labels(tracked(footage, before, shots))
    known = [_without_the_new(with_motion(footage, found, shots), own) for found in (before, after)]
    on_taught, on_own = _compared(taught, before, after), _compared(own, *known)
    if on_taught and on_own and on_own[0] < min(STEADY, on_taught[1]):
        on_own = _compared({index: _only_shared_is_sure(own[index], taught[index]) for index in own}, *known)
    return Verdict(on_taught, on_own)


def ap50(labels: Boxes, found: Mapping[int, np.ndarray]) -> float:
    """Against the sure labels, of all classes together. The others count as COCO's crowds."""

    def entry(index: int, box: np.void) -> dict[str, Any]:
        left, top, right, bottom = box["box"].tolist()
        place = {"bbox": [left, top, right - left, bottom - top], "area": (right - left) * (bottom - top)}
        return place | {"image_id": f"{index} {box['label']}", "category_id": 1, "score": float(box["score"])}

    truth = [entry(index, box) for index, boxes in labels.items() for box in boxes]
    truth = [each | {"id": n, "iscrowd": int(each["score"] < SURE)} for n, each in enumerate(truth, 1)]
    detections = [entry(index, box) for index in labels for box in found[index]]
    images = [{"id": name} for name in sorted({each["image_id"] for each in (*truth, *detections)})]
    dataset = {"info": {}, "images": images, "categories": [{"id": 1}], "annotations": truth}
    return float(match(dataset, detections).ap50(np.ones((1, len(images))))[0])


def _compared(labels: Boxes, before: Boxes, after: Boxes) -> tuple[float, float] | None:
    if sum(len(sure(boxes)) for boxes in labels.values()) < MIN_OBJECTS:
        return None
    return ap50(labels, before), ap50(labels, after)


def _only_moving_is_sure(labels: np.ndarray) -> np.ndarray:
    """A teacher's false box on the scenery is in every frame, and learning it by heart is no gain."""
    labels = labels.copy()
    labels["score"] *= labels["moves"]
    return labels


def _only_shared_is_sure(own: np.ndarray, taught: np.ndarray) -> np.ndarray:
    """Near is enough, in any class, so a teacher that misplaces or misnames an object is still caught."""
    own = own.copy()
    own["score"] *= (ious(own["box"], sure(taught)["box"]) > MIN_OVERLAP).any(1)
    return own


def _without_the_new(found: Boxes, known: Boxes) -> Boxes:
    """A box that moves, away from all known objects, may well be one that the source model missed."""
    kept = {}
    for index, boxes in found.items():
        is_near = (ious(boxes["box"], sure(known[index])["box"]) > MIN_OVERLAP).any(1)
        kept[index] = boxes[is_near | ~boxes["moves"]]
    return kept
