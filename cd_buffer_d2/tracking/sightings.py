"""What the tracks say of one frame: each object's box, class and score. All but `lowered` work on arrays."""

from typing import Any

import numpy as np

from ..boxes import areas, clipped, ious, to_boxes
from .tracker import expected_shapes

SIGHTING = np.dtype(
    [
        ("id", "f8"),  # -1 for a box that is not followed
        ("label", "f8"),
        ("box", "f8", 4),
        ("score", "f8"),  # 0 for an object that is expected here, but not shown
        ("detection", "f8"),  # its index among the detector's boxes, or -1
        ("trust", "f8"),  # in the tracks, at this frame
        # As in TRACK.
        ("hits", "f8"),
        ("shape", "f8", 4),
        ("unseen", "f8"),
    ]
)

# A doubtful box is a surer one's double at this IoU, or with this share inside it. Raising them keeps more
# objects in a crowd, and more doubles.
DOUBLE_OVERLAP, DOUBLE_INSIDE = 0.45, 0.8
SURE = 0.5  # a score from which a box is nobody's double
DOUBLE_SHARE = 0.4  # of its score, that a double keeps
# What never moves keeps this share of a score below the range, and all of a score above it. Raising the
# range removes more lamps and signs, and more faint parked cars.
STILL_SHARE, STILL_SCORES = 0.3, (0.1, 0.25)
FULL_MOTION = 20.0  # grey levels. Raising it favours bright objects over faint ones.
# A missed object is shown for so many steps, and each leaves this share of its score. Raising them closes
# longer gaps, and leaves more ghosts where an object has gone.
BRIDGED_STEPS, BRIDGED_SHARE = 3.0, 0.85
MIN_INSIDE = 0.6  # the share of a missed object's box that must lie in the frame
# A shown object stays down to this share of the cut, for so long after the model last scored it above that.
# Lowering the first, or raising the second, keeps faint objects longer, and lucky false boxes too.
HELD_SHARE, HELD_SECONDS = 0.3, 2.0


def lowered(scores: Any, share: Any, cut: float) -> Any:
    """Scores times `share`, except that those above the cut stay above it. Arrays or tensors."""
    floor = (scores >= cut) * cut
    return floor + (scores - floor) * share


def doubles(boxes: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Which boxes only repeat a surer one. NMS leaves many around a blurred object."""
    inside = ious(boxes, boxes, inside=True)
    repeats = (ious(boxes, boxes) > DOUBLE_OVERLAP) | (np.maximum(inside, inside.T) > DOUBLE_INSIDE)
    repeats &= (labels[:, None] == labels) & (scores[:, None] > scores) & (scores < SURE)
    is_double = np.zeros(len(boxes), bool)
    suspects = repeats.any(0).nonzero()[0]
    for index in suspects[np.argsort(-scores[suspects])]:
        is_double[index] = (repeats[:, index] & ~is_double).any()
    return is_double


def as_detected(boxes: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sightings = np.zeros(len(boxes), SIGHTING)
    sightings["id"], sightings["label"], sightings["box"], sightings["score"] = -1, labels, boxes, scores
    sightings["detection"] = np.arange(len(boxes))
    return sightings


def of_tracks(
    tracks: np.ndarray,
    detected: np.ndarray,
    size: tuple[int, int],
    cut: float,
    trust: float,
    anything_moves: bool,
) -> np.ndarray:
    """One sighting for each track. `detected` are the sightings that the tracker was given."""
    sightings, seen = np.zeros(len(tracks), SIGHTING), tracks["detection"] >= 0
    own = detected[tracks["detection"][seen].astype(int)]
    sightings[seen], sightings["detection"][~seen] = own, -1
    for name in ("id", "hits", "shape", "unseen"):
        sightings[name] = tracks[name]
    sightings["label"] = np.where(seen & (trust <= 0.5), sightings["label"], tracks["label"])
    sightings["trust"] = trust
    expected = to_boxes(expected_shapes(tracks[~seen]))
    sightings["box"][~seen] = clipped(expected, size)

    scores = tracks["evidence"] * BRIDGED_SHARE ** tracks["age"]
    scores[seen] = 0.9 * scores[seen] + 0.1 * own["score"]  # which orders a track's own boxes
    scores = lowered(scores, np.where(tracks["hits"] > 1, 1, (1 + scores) / 2), cut)
    if anything_moves:
        spared = np.maximum(tracks["motion"] / FULL_MOTION, np.interp(scores, STILL_SCORES, (0, 1)))
        scores = lowered(scores, np.interp(spared, (0, 1), (STILL_SHARE, 1)), cut)
    scores = sightings["score"] + trust * (scores - sightings["score"])
    is_held = (tracks["shown"] > 0) & (trust > 0.5) & (HELD_SHARE * cut < scores) & (scores < cut)
    scores[is_held] = cut + 0.01 * scores[is_held]
    scores[~seen] *= _is_bridged(tracks[~seen], expected, own, size)
    sightings["score"] = scores
    return sightings


def _is_bridged(missed: np.ndarray, boxes: np.ndarray, seen: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    bridged = (missed["hits"] > 1) & (missed["age"] <= BRIDGED_STEPS)
    bridged &= areas(clipped(boxes, size)) > MIN_INSIDE * areas(boxes)
    taken = (ious(boxes[bridged], seen["box"]) > 0.3) & (missed["label"][bridged, None] == seen["label"])
    bridged[bridged] = ~taken.any(1)
    return bridged
