"""From a teacher's detections to labels: an object is as sure in every frame as its track makes it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ..scene.continuity import passage_between
from ..scene.scenery import Scenery
from ..tracking import Glimpse
from ..tracking.tracker import Tracker
from .boxes import BOX, without_repeats
from .footage import Footage

Boxes = dict[int, np.ndarray]  # by frame, of the type BOX

_SCENERY_FRAMES = 15
_MAX_BOXES = 100  # of a frame, which bounds the time
# A track is as sure as the mean of so many of its best boxes, and a shorter one is no object. Raising it
# drops more lucky false boxes, and more objects that pass quickly.
BEST_HITS = 3
SMOOTHING = 1.5  # frames. Raising it steadies a track's boxes, and cuts more corners.
# Models' scores differ too much for a fixed threshold, so a label's score goes from 0 to 1 over this range of
# logits below the teacher's usual best. Lowering it teaches fainter objects, and more false ones.
RAMP = (-3.0, -1.0)
# The usual best counts as within this range: a teacher that sees nothing must not make much of its noise.
USUAL_BEST = (0.25, 0.99)


def tracked(footage: Footage, detections: Mapping[int, np.ndarray], shots: Sequence[range]) -> Boxes:
    """The tracks' boxes in each frame of these shots, with gaps closed. Scores keep the teacher's scale."""
    rows: dict[int, list[np.ndarray]] = {index: [np.zeros(0, BOX)] for shot in shots for index in shot}
    tracks = (track for shot in shots for track in _tracks_in(footage, detections, shot))
    for number, (frames, seen) in enumerate(tracks, 1):
        filled = _filled(frames, seen)
        filled["track"] = number
        for offset in range(len(filled)):
            rows[frames[0] + offset].append(filled[offset : offset + 1])
    return {index: without_repeats(np.concatenate(own), parts_too=True) for index, own in rows.items()}


def as_labels(tracks: Boxes) -> Boxes:
    """With the scores that a student should give.

    Only motion shows that a faint box is an object. One that stands still may be a lamp or a parked car,
    so its score is never raised.
    """
    best = [boxes["score"].max() for boxes in tracks.values() if len(boxes)]
    usual = _logit(np.clip(np.percentile(best or [0], 75), *USUAL_BEST))
    labels = {}
    for index, boxes in tracks.items():
        own, ramped = boxes.copy(), np.interp(_logit(boxes["score"]) - usual, RAMP, (0, 1))
        own["score"] = np.where(boxes["moves"], ramped, np.minimum(ramped, boxes["score"]))
        labels[index] = own[own["score"] > 0]
    return labels


def with_motion(footage: Footage, detections: Mapping[int, np.ndarray], shots: Sequence[range]) -> Boxes:
    """The detections in these shots, with their field `moves` filled in."""
    marked = {}
    for shot in shots:
        samples = np.unique(np.linspace(shot[0], shot[-1], _SCENERY_FRAMES).astype(int))
        scenery = Scenery(map(footage.frame, samples))
        for index in shot:
            marked[index] = boxes = detections[index].copy()
            boxes["moves"] = scenery.moves(footage.frame(index), boxes["box"])
    return marked


def _tracks_in(
    footage: Footage, detections: Mapping[int, np.ndarray], shot: range
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each track's frames, and its boxes in them."""
    # Apart, or a lamp would take over the track and the score of each car that passes it.
    trackers = {False: Tracker(), True: Tracker()}
    hits, latest = defaultdict(list), None
    for index, boxes in with_motion(footage, detections, [shot]).items():
        glimpse = Glimpse.of(footage.frame(index), footage.times[index])
        passage, latest = passage_between(latest, glimpse), glimpse
        boxes = without_repeats(boxes, parts_too=False)[:_MAX_BOXES]
        for moves, tracker in trackers.items():
            own = boxes[boxes["moves"] == moves]
            tracks = tracker.update(own["box"].astype(float), own["score"], own["label"], passage)
            for track in tracks[tracks["detection"] >= 0]:
                hits[moves, track["id"]].append((index, own[int(track["detection"])]))
    long_enough = (zip(*own, strict=True) for own in hits.values() if len(own) >= BEST_HITS)
    return [(np.array(frames), np.array(list(boxes), BOX)) for frames, boxes in long_enough]


def _filled(frames: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A track's box for every frame from its first to its last."""
    span, scores = np.arange(frames[0], frames[-1] + 1), seen["score"]
    boxes = np.zeros(len(span), BOX)
    boxes["box"], boxes["moves"] = _smoothed(frames, seen, span), seen["moves"][0]
    boxes["label"] = np.bincount(seen["label"], scores).argmax()
    if seen["moves"][0]:
        boxes["score"] = (np.sort(scores)[-BEST_HITS:].mean() + np.interp(span, frames, scores)) / 2
    else:
        boxes["score"] = scores.sum() / len(span)
    return boxes


def _smoothed(frames: np.ndarray, seen: np.ndarray, span: np.ndarray) -> np.ndarray:
    """At each frame of the span, a straight line through the boxes near it, weighted by their scores."""
    offsets = frames - span[:, None]  # (span, hits)
    weights = np.exp(-0.5 * np.square(offsets / SMOOTHING)) * np.sqrt(seen["score"])
    weights /= weights.sum(1, keepdims=True)
    middle = (weights * offsets).sum(1, keepdims=True)
    apart = offsets - middle
    slopes = weights * apart / ((weights * apart**2).sum(1, keepdims=True) + 1e-3)
    boxes = (weights - middle * slopes) @ seen["box"]
    boxes[:, 2:] = np.maximum(boxes[:, 2:], boxes[:, :2] + 1)
    return boxes


def _logit(scores: np.ndarray) -> np.ndarray:
    scores = np.clip(scores, 1e-6, 1 - 1e-6)
    return np.log(scores / (1 - scores))
