"""Links each frame's boxes to the objects seen so far, and keeps the evidence for each object."""

import numpy as np

from ..boxes import best_pairs, ious, to_boxes, to_shapes
from ..scene.continuity import USUAL_INTERVAL, Passage

TRACK = np.dtype(
    [
        ("id", "f8"),
        ("label", "f8"),
        ("vote", "f8"),  # the lead of that class over all others
        ("shape", "f8", 4),  # as last seen
        ("speed", "f8", 4),  # of the shape, per second
        ("evidence", "f8"),  # a score
        ("motion", "f8"),  # how much its pixels have changed of late, in grey levels
        ("hits", "f8"),
        ("unseen", "f8"),  # seconds
        ("age", "f8"),  # the same in steps
        ("detection", "f8"),  # its index among the latest frame's boxes, or -1
        ("shown", "f8"),  # for how many more seconds it may be held at the cut; 0 if it is not shown
    ]
)

# Boxes are compared at this size. Raising it follows faster objects, and confuses more neighbours.
REACH = 2.2
MIN_OVERLAP = 0.35  # of the enlarged boxes. Raising it makes fewer wrong links, and breaks more tracks.
# Of the boxes themselves, to link across classes. Raising it settles fewer classes, and merges fewer objects.
SAME_BOX = 0.55
# The share of a surprise that the shape and the speed take up. Raising them follows turns, and noise too.
SHAPE_GAIN, SPEED_GAIN = 0.85, 0.7
# What a step leaves of the evidence. Raising it steadies true objects, and keeps a lucky false score longer.
KEPT_EVIDENCE = 0.95
RISE = 0.6  # towards a higher score. Raising it shows objects sooner, and lucky false scores too.
KEPT_VOTE = 0.85  # Raising it steadies classes, and delays a true change, as of a traffic light.
KEPT_MOTION = 0.5  # Raising it favours objects that have just stopped, and false boxes under a beam.
SEEN_ONCE_SECONDS = 0.3  # a box that was seen once has no speed, and cannot be found again much later
# Tracks are trusted as far as they foresee the boxes, from not at all to fully over this range of shares.
# Raising it protects footage whose frames are too far apart, and helps less where objects flicker.
FORESEEN_SHARES = (0.35, 0.7)
FORESEEN = 0.4  # the IoU of a box with its forecast
KEPT_RECORD = 0.93  # what a frame leaves of that record. Raising it steadies the trust, and slows it.
MAX_LOST = 1000  # tracks that wait for their objects, which bounds the time per frame
# A track with less evidence ends unless it is among so many best. Such boxes are noise, and steal links.
NOISE_SCORE, NOISE_RANK = 0.05, 300


class Tracker:
    def __init__(self, lost_seconds: float = 0.6) -> None:
        """`lost_seconds`: for how long an object that is not seen keeps its id."""
        self.lost_seconds = lost_seconds + 1e-6  # a sum of intervals is not exact
        self.tracks = np.zeros(0, TRACK)
        self.last_id = 0
        self.record = np.zeros(2)  # the weight of the boxes that were foreseen, and of all

    @property
    def trust(self) -> float:
        """From 0 to 1. Snapshots of one camera look like a video, but their objects are unrelated."""
        return float(np.interp(self.record[0] / max(self.record[1], 1e-30), FORESEEN_SHARES, (0, 1)))

    def update(
        self, boxes: np.ndarray, scores: np.ndarray, labels: np.ndarray, passage: Passage | None
    ) -> np.ndarray:
        """The tracks after a frame with these boxes. Without a passage, all earlier ones end."""
        shapes, tracks = to_shapes(boxes), self.tracks[:0]
        if not passage:  # a doubt, so that one lucky link between two photographs earns no trust
            self.record = np.array([0, np.square(scores).sum() / 2])
        else:
            self.record *= KEPT_RECORD
            tracks = self._aged(passage)
            rows, columns, overlaps = _links(tracks, shapes, scores, labels)
            self.record += _foresight(tracks[rows], boxes[columns], scores[columns], scores)
            seen = _seen_again(tracks[rows], shapes[columns], scores[columns], labels[columns], overlaps)
            seen["detection"] = columns
            tracks[rows] = seen
        fresh = np.setdiff1d(np.arange(len(boxes)), tracks["detection"].astype(int))
        tracks = np.concatenate([tracks, self._started(fresh, shapes, scores, labels)])
        seen_rows = tracks["detection"] >= 0
        if passage:
            motion = passage.motion_in(boxes[tracks["detection"][seen_rows].astype(int)])
            tracks["motion"][seen_rows] = np.maximum(tracks["motion"][seen_rows], motion)
        self.tracks = tracks
        return tracks

    def _aged(self, passage: Passage) -> np.ndarray:
        tracks = self.tracks[np.argsort(-self.tracks["evidence"], kind="stable")]
        patience = np.where(tracks["hits"] > 1, self.lost_seconds, min(self.lost_seconds, SEEN_ONCE_SECONDS))
        tracks = tracks[tracks["unseen"] <= patience]
        tracks = tracks[: max(NOISE_RANK, np.count_nonzero(tracks["evidence"] >= NOISE_SCORE))]
        is_lost = tracks["detection"] < 0
        tracks = tracks[~is_lost | (is_lost.cumsum() <= MAX_LOST)]
        steps = steps_in(passage.seconds)
        tracks["unseen"] += passage.seconds
        tracks["age"] += steps
        tracks["evidence"] *= KEPT_EVIDENCE**steps
        tracks["vote"] *= KEPT_VOTE**steps
        tracks["motion"] *= KEPT_MOTION**steps
        tracks["detection"] = -1
        return tracks

    def _started(
        self, indices: np.ndarray, shapes: np.ndarray, scores: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        tracks = np.zeros(len(indices), TRACK)
        tracks["id"] = self.last_id + 1 + np.arange(len(indices))
        self.last_id += len(indices)
        tracks["label"], tracks["shape"], tracks["detection"] = labels[indices], shapes[indices], indices
        tracks["vote"] = tracks["evidence"] = scores[indices]
        tracks["hits"] = 1
        return tracks


def steps_in(seconds: float) -> float:
    """Time in usual intervals. A frame is only one chance to see an object, however late it comes."""
    return min(seconds / USUAL_INTERVAL, 2.5)


def expected_shapes(tracks: np.ndarray) -> np.ndarray:
    moved = tracks["speed"] * tracks["unseen"][:, None]
    moved[:, 2:] = np.clip(moved[:, 2:], -1, 1)
    return tracks["shape"] + moved


def _links(
    tracks: np.ndarray, shapes: np.ndarray, scores: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a track and a box, and their overlaps. Sure tracks and sure boxes choose first."""
    expected = expected_shapes(tracks)
    overlaps = ious(to_boxes(expected, REACH), to_boxes(shapes, REACH))
    alike = tracks["label"][:, None] == labels
    weights = np.outer(tracks["evidence"] ** 0.3, scores**0.3) + 1e-9
    affinity = np.where((overlaps > MIN_OVERLAP) & alike, overlaps * weights, 0)
    if ((overlaps > MIN_OVERLAP) & ~alike).any():  # a link across classes is for what is left over
        affinity += 1e-12 * ~alike * (ious(to_boxes(expected), to_boxes(shapes)) > SAME_BOX) * overlaps
    rows, columns = best_pairs(affinity)
    return rows, columns, overlaps[rows, columns]


def _foresight(
    tracks: np.ndarray, boxes: np.ndarray, scores: np.ndarray, all_scores: np.ndarray
) -> np.ndarray:
    """One frame's part of the record, from its links. A track with no speed yet is not blamed for a miss."""
    is_foreseen = ious(to_boxes(expected_shapes(tracks)), boxes).diagonal() > FORESEEN
    excused = scores[~is_foreseen & (tracks["hits"] == 1)]
    return np.array(
        [np.square(scores[is_foreseen]).sum(), np.square(all_scores).sum() - np.square(excused).sum()]
    )


def _seen_again(
    tracks: np.ndarray, shapes: np.ndarray, scores: np.ndarray, labels: np.ndarray, overlaps: np.ndarray
) -> np.ndarray:
    expected = expected_shapes(tracks)
    surprise, has_speed = shapes - expected, tracks["hits"][:, None] > 1
    tracks["shape"] = expected + np.where(has_speed, SHAPE_GAIN, 1) * surprise
    # Over a short interval a surprise is mostly noise, and so is a change of size.
    seconds = np.maximum(tracks["unseen"], USUAL_INTERVAL * has_speed[:, 0] * SPEED_GAIN)[:, None]
    tracks["speed"] += np.where(has_speed, SPEED_GAIN, 1) * surprise / seconds * (1, 1, 0.5, 0.5)

    # The evidence never passes the best score, so a steady false box stays as doubtful as it is.
    faded, before = tracks["evidence"], tracks["evidence"] / KEPT_EVIDENCE ** tracks["age"]
    tracks["evidence"] = np.maximum(faded * overlaps**0.3, before + RISE * (scores - before))
    vote = tracks["vote"] + np.where(tracks["label"] == labels, scores, -scores)
    tracks["label"], tracks["vote"] = np.where(vote < 0, labels, tracks["label"]), np.abs(vote)
    tracks["hits"] += 1
    tracks["unseen"] = tracks["age"] = 0
    return tracks
