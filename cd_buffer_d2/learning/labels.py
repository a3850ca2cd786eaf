"""From a teacher's detections to labels. Views of one frame are evidence, and so are tracks."""

from collections import defaultdict

import numpy as np

from ..boxes import best_pairs, ious
from ..modeling.families.module.loss import NEAR
from ..scene.continuity import passage_between
from ..scene.scenery import Scenery
from ..tracking import Glimpse
from ..tracking.tracker import Tracker
from .boxes import BOX, REPEAT_INSIDE, REPEAT_OVERLAP, of_class, without_repeats
from .footage import Footage

Boxes = dict[int, np.ndarray]  # by frame, of the type BOX

_SCENERY_FRAMES, _LEAST_SHOT = 15, 8
_MAX_BOXES = 100  # of a frame, which bounds the time
# A track is as sure as the mean of so many of its best boxes, and a shorter one is none. Raising it
# drops more lucky false boxes, and more objects that pass quickly.
BEST_HITS = 3
# Models' scores differ too much for a fixed threshold, so a label's score goes from 0 to 1 over this range of
# logits below the usual best of its class. Lowering it teaches fainter objects, and more false ones.
RAMP = (-3.5, -1.2)
# The usual best counts as within this range: a teacher that sees nothing must not make much of its noise.
USUAL_BEST = (0.25, 0.99)
CLASS_LAG = 2.0  # logits by which a class's usual best may count as below that of all classes
PARKED_LAG = 0.5  # the same for a class that stands still. Raising it teaches road markings as airplanes.
# A class holds up if one frame in ten of those that have it has a box with this score. Lowering it teaches
# classes that the model hardly sees, and more that are not there.
HOLDING_SCORE = 0.15


def fused(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two views of a frame. A box that only one of them has keeps half its score."""
    candidates = np.concatenate([first, second])
    first, second = (without_repeats(view, parts_too=False) for view in (first, second))
    overlaps = ious(first["box"], second["box"]) * (first["label"][:, None] == second["label"])
    rows, columns = best_pairs(overlaps * (overlaps > REPEAT_OVERLAP))
    first["score"][rows] += second["score"][columns]
    boxes = np.concatenate([first, np.delete(second, columns)])
    boxes["score"] /= 2
    # A model's surest box of a faint object is often a part of it, so the boxes around it get a say.
    own, others = boxes["box"], candidates["box"]
    around = (ious(own, others, inside=True) > REPEAT_INSIDE) & (ious(own, others) > NEAR)
    votes = around * (boxes["label"][:, None] == candidates["label"]) * np.sqrt(candidates["score"])
    boxes["box"] = (votes @ others + 1e-6 * own) / (votes.sum(1, keepdims=True) + 1e-6)
    return boxes


def labels_from(footage: Footage, detections: Boxes) -> Boxes:
    """For the frames that have detections, with the scores that a student should give.

    A class that does not hold up gets none. Where most of a class moves, a box that stands still may be a
    lamp, so its score is never raised. Nor is it if the model is surer of other classes.
    """
    found = _with_tracks(footage, with_motion(footage, detections))
    boxes, overall = joined(found), _usual_best(found, None)
    labels = {index: own.copy() for index, own in found.items()}
    for label in np.unique(boxes["label"]):
        usual = max(_usual_best(found, label), overall - CLASS_LAG)
        holds = np.percentile(_best_scores(found, label), 90) >= HOLDING_SCORE
        is_parked = usual >= overall - PARKED_LAG and not mostly_moves(of_class(boxes, label))
        for own in labels.values():
            scores = own["score"]
            ramped = holds * np.interp(_logit(scores) - usual, RAMP, (0, 1))
            ramped = np.where(own["moves"] | is_parked, ramped, np.minimum(ramped, scores))
            own["score"] = np.where(own["label"] == label, ramped, scores)
    return {index: own[own["score"] > 0] for index, own in labels.items()}


def joined(boxes: Boxes) -> np.ndarray:
    return np.concatenate([np.zeros(0, BOX), *boxes.values()])


def mostly_moves(boxes: np.ndarray) -> bool:
    return np.square(boxes["score"]) @ (boxes["moves"] - 0.5) > 0


def with_motion(footage: Footage, detections: Boxes) -> Boxes:
    """With their field `moves` filled in. A shot that is too short to have a scenery is all motion."""
    marked = {}
    for shot in footage.shots:
        samples = np.unique(np.linspace(shot[0], shot[-1], _SCENERY_FRAMES).astype(int))
        frames = [index for index in shot if index in detections]
        scenery = Scenery(map(footage.frame, samples)) if frames and len(shot) >= _LEAST_SHOT else None
        for index in frames:
            marked[index] = boxes = detections[index].copy()
            boxes["moves"] = scenery.moves(footage.frame(index), boxes["box"]) if scenery else True
    return marked


def _best_scores(found: Boxes, label: int | None) -> list[float]:
    """Of each frame that has this class, or any."""
    frames = (boxes if label is None else of_class(boxes, label) for boxes in found.values())
    return [boxes["score"].max() for boxes in frames if len(boxes)] or [0]


def _usual_best(found: Boxes, label: int | None) -> float:
    return float(_logit(np.clip(np.percentile(_best_scores(found, label), 75), *USUAL_BEST)))


def _with_tracks(footage: Footage, detections: Boxes) -> Boxes:
    """A track's boxes share their class and their scores, which keep the teacher's scale."""
    rows: dict[int, list[np.ndarray]] = {index: [np.zeros(0, BOX)] for index in detections}
    for number, (frames, seen) in enumerate(_tracks_in(footage, detections), 1):
        if len(scores := seen["score"]) >= BEST_HITS:
            seen["track"], seen["label"] = number, np.bincount(seen["label"], scores).argmax()
            best, steady = np.sort(scores)[-BEST_HITS:].mean(), scores.sum() / (np.ptp(frames) + 1)
            seen["score"] = (best + scores) / 2 if seen["moves"][0] else steady
        for offset, index in enumerate(frames):
            rows[index].append(seen[offset : offset + 1])
    return {index: without_repeats(np.concatenate(own), parts_too=True) for index, own in rows.items()}


def _tracks_in(footage: Footage, detections: Boxes) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each track's frames, and its boxes in them."""
    # Apart, or a lamp would take over the track and the score of each car that passes it.
    trackers = {False: Tracker(), True: Tracker()}
    hits, latest, starts = defaultdict(list), None, {shot.start for shot in footage.shots}
    for index, boxes in detections.items():
        glimpse = Glimpse.of(footage.frame(index), footage.times[index])
        follows = index - 1 in detections and index not in starts
        passage, latest = passage_between(latest if follows else None, glimpse), glimpse
        boxes = without_repeats(boxes, parts_too=False)[:_MAX_BOXES]
        for moves, tracker in trackers.items():
            own = boxes[boxes["moves"] == moves]
            tracks = tracker.update(own["box"].astype(float), own["score"], own["label"], passage)
            for track in tracks[tracks["detection"] >= 0]:
                hits[moves, track["id"]].append((index, own[int(track["detection"])]))
    columns = (zip(*own, strict=True) for own in hits.values())
    return [(np.array(frames), np.array(list(boxes), BOX)) for frames, boxes in columns]


def _logit(scores: np.ndarray | float) -> np.ndarray:
    scores = np.clip(scores, 1e-6, 1 - 1e-6)
    return np.log(scores / (1 - scores))
