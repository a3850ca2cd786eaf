"""Holds frames back for a moment, and revises their objects by what becomes of them."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..boxes import clipped, to_boxes
from ..modeling.detector import detections_of
from .follower import Followed
from .sightings import SIGHTING, lowered
from .tracker import steps_in

Tag = TypeVar("Tag")

KEPT_LATER = 0.9  # what each step leaves of a later score. Raising it lifts an object's faint start.
LATER_WEIGHT = 0.6  # Raising it trusts a track's future more than its past.
ENDED_SHARE = 0.5  # of its score, that a box keeps if it was seen once and never again


class LookAhead(Generic[Tag]):
    """A frame's revision depends on no earlier frame, so a run may resume at any frame with an empty one."""

    def __init__(self, frames: int, first_ids: bool = False) -> None:
        """With `first_ids`, what may be a photograph waits for the next frame, to get ids if that follows."""
        self.frames, self._first_ids = frames, first_ids
        self.waiting: deque[tuple[Tag, Followed]] = deque()

    def push(self, tag: Tag, followed: Followed) -> list[tuple[Tag, Followed]]:
        """The frames that are now final, oldest first, each with the `tag` that it came with."""
        final = self.flush() if followed.seconds is None else []
        self.waiting.append((tag, followed))
        while len(self.waiting) > max(self.frames, self._first_ids and followed.is_alone):
            final.append(self._oldest())
        return final

    def flush(self) -> list[tuple[Tag, Followed]]:
        """All that still wait, for when no frame will follow."""
        final = self.so_far()
        self.waiting.clear()
        return final

    def so_far(self) -> list[tuple[Tag, Followed]]:
        """All that still wait, revised by the frames that have come."""
        frames = [followed for _, followed in self.waiting]
        return [(tag, revised(each, frames[at + 1 :])) for at, (tag, each) in enumerate(self.waiting)]

    def state(self) -> tuple[dict[str, Tensor], list[Any]]:
        """Of the frames that wait, whose tags must be fit for JSON. Their sightings hold all their boxes."""
        tensors, values = {}, []
        for tag, each in self.waiting:
            tensors[str(tag)] = torch.tensor(np.asarray(each.sightings).view("f8"))
            tensors[f"{tag}/scores"] = each.found.scores.clone()
            rest = each.seconds, each.is_alone, each.max_iou, each.max_count
            values.append([tag, each.found.image_size, *rest])
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], waiting: list[Any], cut: float) -> None:
        for tag, size, *rest in waiting:
            sightings = tensors[str(tag)].numpy().view(SIGHTING)
            seen = np.sort(sightings[sightings["detection"] >= 0], order="detection")
            scores = tensors.get(f"{tag}/scores", seen["score"].copy())  # the third release stored none
            found = detections_of(tuple(size), seen["box"].copy(), scores, seen["label"].copy())
            self.waiting.append((tag, Followed(found, sightings, cut, *rest)))

    def _oldest(self) -> tuple[Tag, Followed]:
        tag, followed = self.waiting.popleft()
        return tag, revised(followed, [later for _, later in self.waiting])


def revised(followed: Followed, later: Sequence[Followed]) -> Followed:
    if followed.sightings is None or not later:
        return followed
    if followed.is_alone:
        return replace(followed, is_alone=False)
    sightings, cut = followed.sightings.copy(), followed.cut
    best, wait = np.zeros((2, len(sightings)))  # of each object's later sightings
    following = sightings.copy()  # the first of them
    seconds = steps = trust = 0.0
    for frame in later:
        assert frame.sightings is not None and frame.seconds is not None
        seconds, steps = seconds + frame.seconds, steps + steps_in(frame.seconds)
        seen = frame.sightings[(frame.sightings["detection"] >= 0) & (frame.sightings["id"] > 0)]
        _, ours, theirs = np.intersect1d(sightings["id"], seen["id"], return_indices=True)
        seen, trust = seen[theirs], seen["trust"].max(initial=0) if len(seen) else trust
        best[ours] = np.maximum(best[ours], seen["score"] * KEPT_LATER ** (steps - 1))
        if trust > 0.5:
            sightings["label"][ours] = seen["label"]
        is_first = wait[ours] == 0
        wait[ours[is_first]], following[ours[is_first]] = seconds, seen[is_first]

    scores, is_missed, returns = sightings["score"], sightings["detection"] < 0, wait > 0
    is_gap = is_missed & returns
    share = (sightings["unseen"][is_gap] / (sightings["unseen"] + wait)[is_gap])[:, None]
    between = (1 - share) * sightings["shape"][is_gap] + share * following["shape"][is_gap]
    sightings["box"][is_gap] = clipped(to_boxes(between), followed.found.image_size)
    scores += LATER_WEIGHT * np.maximum(best - scores, 0)
    is_ghost, is_blip = is_missed & ~returns, ~is_missed & ~returns & (sightings["hits"] == 1)
    scores[is_ghost] *= ENDED_SHARE
    scores[is_blip] = lowered(scores[is_blip], np.maximum(ENDED_SHARE, scores[is_blip]), cut)
    scores += (1 - trust) * (followed.sightings["score"] - scores)
    return replace(followed, sightings=sightings)
