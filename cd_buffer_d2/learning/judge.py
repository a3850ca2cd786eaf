"""Judges a student class by class, on frames that it has not trained on.

Scores rise whether or not AP does, so only their order counts here. The student must find the labels better
than the source model does. Since a student also agrees with a bad teacher, it must besides keep the objects
that the source model finds by itself, unless true labels can tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..boxes import ious
from ..evaluation.matches import Matches, match
from ..modeling.detector import IGNORED
from ..modeling.families.module.loss import MIN_OVERLAP
from .boxes import SURE, of_class, sure
from .footage import Footage
from .labels import Boxes, joined, labels_from, mostly_moves, with_motion

Pair = tuple[float, float]  # of the source model and of the student

# Points of AP50. Raising it turns away more students that have only learnt their teacher's habits, and more
# that gain a little.
MIN_GAIN = 3.0
MAX_LOSS = 3.0  # points of one class's AP50 on the labels. Lowering it takes more noise for harm.
# Of the source model's AP50 on its own labels. Raising it turns away more bad teachers, and more good ones
# whose boxes are drawn otherwise.
MIN_KEPT = 0.75
# A model with a lower AP50 on its own labels is nearly blind, and most of those are false. Raising it
# lets a good teacher overrule better models, and a bad one too.
STEADY = 50.0
MIN_OBJECTS, MIN_TRUE_OBJECTS = 10, 5  # sightings. Fewer are no evidence.
FAINT = 0.1  # A label below it counts as none. Raising it takes more missed objects for false boxes.
_CUTS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class ClassVerdict:
    """AP50 is None where there are too few objects to tell. The rest is of the student, on the labels."""

    on_labels: Pair | None
    on_own: Pair | None
    false_boxes: Pair = (0, 0)  # that match no label, at the family's usual cut
    weak_teacher: bool = False  # it misses many sure boxes of a model that sees this class well
    cut: float | None = None  # the score from which precision and recall are best together
    precision: float | None = None
    recall: float | None = None

    @property
    def gains(self) -> bool:
        return self.on_labels is not None and self.on_labels[1] >= self.on_labels[0] + MIN_GAIN

    @property
    def is_harmed(self) -> bool:
        is_worse = self.on_labels is not None and self.on_labels[1] < self.on_labels[0] - MAX_LOSS
        loses = self.on_own is not None and self.on_own[1] < MIN_KEPT * self.on_own[0]
        return is_worse or loses or self.weak_teacher


@dataclass(frozen=True)
class Verdict:
    """AP50 of all classes together, on the labels and on the model's own, and each class by itself."""

    on_teachers_tracks: Pair | None
    on_own_tracks: Pair | None
    classes: dict[str, ClassVerdict] = field(default_factory=dict)

    @property
    def objection(self) -> str | None:
        if self.on_teachers_tracks is None:
            return "no class has enough labels that hold up, both to learn from and to judge by"
        classes = self.classes or {"all classes": ClassVerdict(self.on_teachers_tracks, self.on_own_tracks)}
        if weak := [name for name, each in classes.items() if each.weak_teacher]:
            return f"the teacher misses objects that the model is sure of ({', '.join(weak)})"
        if harmed := [name for name, each in classes.items() if each.is_harmed]:
            return f"the student loses objects that the model had found ({', '.join(harmed)})"
        if not any(each.gains for each in classes.values()):
            return "the student finds the labels no better than the model did"
        return None

    def __str__(self) -> str:
        if self.objection:
            return f"No gain was shown, so nothing is changed: {self.objection}."
        return "A gain was shown on frames that were held out."


@dataclass(frozen=True)
class Exam:
    """Held-out frames' labels, and the source model's and the student's detections on them."""

    labels: Boxes
    before: Boxes
    after: Boxes
    least: int = MIN_OBJECTS

    def within(self, *classes: int) -> "Exam":
        parts = (self.labels, self.before, self.after)
        labels, before, after = ({n: of_class(part[n], *classes) for n in self.before} for part in parts)
        return Exam(labels, before, after, self.least)

    def scores(self) -> Pair | None:
        enough = len(sure(joined(self.labels))) >= self.least
        return (ap50(self.labels, self.before), ap50(self.labels, self.after)) if enough else None


def judge(
    footage: Footage, exam: Exam, truth: Exam | None, taught: Sequence[int], names: Sequence[str], cut: float
) -> Verdict:
    """`exam` is on the footage, with the teacher's labels. `cut` is the family's usual one."""
    own, shown = _own_exam(footage, exam), np.concatenate([joined(exam.before), joined(exam.after)])
    classes, marked_by = {}, (truth or exam).labels
    for label in sorted({*taught, *joined(own.labels)["label"], *shown["label"][shown["score"] >= cut]}):
        marked = (truth or exam).within(label)
        # A teacher's false box on the scenery is in every frame, and learning it by heart is no gain.
        for boxes in marked.labels.values() if mostly_moves(joined(marked.labels)) else ():
            boxes["score"][~boxes["moves"] & (boxes["score"] >= SURE)] = IGNORED
        scores = marked.scores()
        # Of a model's many classes, some are only ever faint guesses at the scenery. Losing those is no harm.
        is_rare = np.sum(of_class(joined(exam.before), label)["score"] >= cut) < MIN_OBJECTS
        is_guess = is_rare and not scores and label not in taught
        kept = None if is_guess or (truth and scores) else _kept(own.within(label), exam.labels, scores)
        false = [len(_false_boxes(marked.labels, each, cut)) for each in (marked.before, marked.after)]
        seen = np.concatenate([_are_near(sure(x), marked_by[n]) for n, x in marked.before.items()])
        sees_well = label in taught and scores and scores[0] >= STEADY and len(seen) >= MIN_OBJECTS
        weak = bool(not truth and sees_well and seen.mean() < MIN_KEPT)
        classes[names[label]] = ClassVerdict(scores, kept, (false[0], false[1]), weak, *_best_cut(marked))
    return Verdict((truth or exam).within(*taught).scores(), own.scores(), classes)


def ap50(labels: Boxes, found: Boxes) -> float:
    return float((matches := _matches(labels, found, 0)).ap50(np.ones_like(matches.objects))[0])


def _matches(labels: Boxes, found: Boxes, cut: float) -> Matches:
    """With the sure labels, of all classes together. The doubtful and the ignored count as COCO's crowds."""

    def entry(index: int, box: np.void) -> dict[str, Any]:
        left, top, right, bottom = box["box"].tolist()
        place = {"bbox": [left, top, right - left, bottom - top], "area": (right - left) * (bottom - top)}
        return place | {"image_id": f"{index} {box['label']}", "category_id": 1, "score": float(box["score"])}

    truth = [entry(index, box) for index in labels for box in labels[index] if abs(box["score"]) >= FAINT]
    truth = [each | {"id": n, "iscrowd": int(each["score"] < SURE)} for n, each in enumerate(truth, 1)]
    detections = [entry(index, box) for index in labels for box in found[index] if box["score"] >= cut]
    images = [{"id": name} for name in sorted({each["image_id"] for each in (*truth, *detections)})]
    return match({"info": {}, "images": images, "categories": [{"id": 1}], "annotations": truth}, detections)


def _false_boxes(labels: Boxes, found: Boxes, cut: float) -> np.ndarray:
    if len(sure(joined(labels))):  # COCO passes over a class that has no objects
        return np.flatnonzero(~_matches(labels, found, cut).hits)
    return np.flatnonzero(joined(found)["score"] >= cut)


def _best_cut(exam: Exam) -> tuple[float, ...]:
    """By F1, with its precision and recall. Nothing if there are too few objects."""
    if (objects := len(sure(joined(exam.labels)))) < exam.least:
        return ()
    hits = {cut: _matches(exam.labels, exam.after, cut).hits.tolist() for cut in _CUTS}
    cut = max(hits, key=lambda cut: sum(hits[cut]) / (len(hits[cut]) + objects))
    return cut, sum(hits[cut]) / max(len(hits[cut]), 1), sum(hits[cut]) / objects


def _own_exam(footage: Footage, exam: Exam) -> Exam:
    """With the source model's labels. Away from them, a box that moves or was taught may be one it missed."""
    own, found = labels_from(footage, exam.before), []
    objects_make_tracks = np.sum((sure(joined(exam.labels))["track"] > 0) - 0.5) > 0
    if objects_make_tracks:
        own = {index: boxes[boxes["track"] > 0] for index, boxes in own.items()}
    for each in (exam.before, exam.after):
        found.append(marked := with_motion(footage, each))
        for index, boxes in marked.items():
            may_be_new = boxes["moves"] | _are_near(boxes, exam.labels[index])
            marked[index] = boxes[_are_near(boxes, own[index]) | ~may_be_new]
    return Exam(own, found[0], found[1])


def _kept(own: Exam, labels: Boxes, on_labels: Pair | None) -> Pair | None:
    """Of a nearly blind model's objects only those count that the teacher also saw.

    Near is enough, in any class, so a teacher that misplaces or misnames an object is still caught.
    """
    if (scores := own.scores()) and on_labels and scores[0] < min(STEADY, on_labels[1]):
        for index, boxes in own.labels.items():
            boxes["score"][~_are_near(boxes, labels[index])] = IGNORED
        return own.scores()
    return scores


def _are_near(boxes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return ious(boxes["box"], sure(labels)["box"]).max(1, initial=0) > MIN_OVERLAP
