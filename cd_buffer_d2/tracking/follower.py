"""The tracking stage: takes each frame's detections, and gives them back with ids and steadier scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from detectron2.structures import Boxes, Instances
from torch import Tensor

from ..modeling.detector import frame_outputs, has_boxes_only, with_frame_outputs
from ..scene.continuity import Glimpse, Passage, passage_between
from .sightings import DOUBLE_SHARE, as_detected, doubles, of_tracks
from .tracker import TRACK, Tracker

# It looks at boxes down to this share of the user's cut. Lowering it follows fainter objects, and costs time.
DEPTH, DEEPEST = 0.2, 0.005
NOISE = 8  # grey levels. A frame that has nowhere changed more is the last one again.


@dataclass(frozen=True)
class Followed:
    """One frame's detections, and what the tracks make of them."""

    found: Instances
    sightings: np.ndarray | None = None  # of the type SIGHTING; None if tracking is off
    cut: float = 0.0
    seconds: float | None = None  # since the frame before, if this one continues it

    def result(self) -> Instances:
        """With the field `track_ids`, from 1. A box that is not followed has -1."""
        found, sightings = self.found, self.sightings
        if sightings is None:
            return found
        if "panoptic_seg" in frame_outputs(found):  # its segments name their objects by index and class
            sightings = sightings[sightings["detection"] >= 0]
            ids = torch.from_numpy(sightings["id"][sightings["detection"].argsort()]).to(found.pred_classes)
            return _with_fields(found, found.get_fields() | {"track_ids": ids})

        is_seen = sightings["detection"] >= 0
        can_bridge = has_boxes_only(found)
        shown = sightings[is_shown(sightings, self.cut) & (is_seen | can_bridge)]
        if self.seconds is not None:
            shown = shown[np.argsort(-shown["score"], kind="stable")]

        def field(name: str, like: Tensor) -> Tensor:
            return torch.tensor(shown[name].copy()).to(like)

        others = {} if can_bridge else found[field("detection", found.scores).long()].get_fields()
        own = {
            "pred_boxes": Boxes(field("box", found.pred_boxes.tensor)),
            "scores": field("score", found.scores),
            "pred_classes": field("label", found.pred_classes),
            "track_ids": field("id", found.pred_classes).long(),
        }
        return _with_fields(found, others | own)


class Follower:
    """Give it each batch's glimpses before the model runs, then each frame's detections, in order."""

    def __init__(self, cut: float) -> None:
        """`cut` is the lowest score that the user wants to see."""
        self.cut = cut
        self._tracker = Tracker()
        self._latest: Glimpse | None = None
        self._boxes_only = True  # of the latest detections

    def passages(self, glimpses: Sequence[Glimpse]) -> list[Passage | None]:
        return list(map(passage_between, [self._latest, *glimpses[:-1]], glimpses))

    def lowest_score(self, passages: Sequence[Passage | None]) -> float:
        """That the model should return for these frames. Masks cost too much to be made for faint boxes."""
        is_useful = self._boxes_only and any(passages)
        return min(self.cut, max(DEPTH * self.cut, DEEPEST)) if is_useful else self.cut

    def follow(self, found: Instances, glimpse: Glimpse, passage: Passage | None) -> Followed:
        self._latest, self._boxes_only = glimpse, has_boxes_only(found)
        columns = found.pred_boxes.tensor, found.scores, found.pred_classes
        table = torch.column_stack(columns).detach().cpu().double().numpy()  # one read from the device
        detected = as_detected(table[:, :4], table[:, 4], table[:, 5])
        is_sound = np.isfinite(detected["box"]).all(1) & (detected["score"] > 0)
        is_double = np.zeros(len(detected), bool)
        is_double[is_sound] = doubles(*_columns(detected[is_sound]))
        is_own = is_sound & ~is_double & ((detected["score"] >= self.cut) | bool(passage))
        own = detected[is_own]
        tracks = self._tracker.update(*_columns(own), passage)
        if not passage:  # it may be a photograph, which stays as it is
            if glimpse.time is not None:
                detected["id"][is_own] = tracks["id"]
            tracks["shown"] = 1
            return Followed(found, detected, self.cut)
        trust = self._tracker.trust
        sightings = of_tracks(tracks, own, found.image_size, self.cut, trust, passage.change.max() > NOISE)
        tracks["shown"] = is_shown(sightings, self.cut)
        detected["score"][is_double] *= 1 - trust * (1 - DOUBLE_SHARE)
        return Followed(found, np.concatenate([sightings, detected[~is_own]]), self.cut, passage.seconds)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Tensors, and values fit for JSON."""
        tensors = {name: torch.tensor(self._tracker.tracks[name].copy()) for name in TRACK.names or ()}
        tensors["record"] = torch.tensor(self._tracker.record)
        values: dict[str, Any] = {"last_id": self._tracker.last_id, "boxes_only": self._boxes_only}
        if latest := self._latest:
            tensors["picture"] = torch.tensor(latest.grey)
            values["latest"] = [latest.size, latest.time, latest.clip]
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        self._tracker.tracks = np.zeros(len(tensors["id"]), TRACK)
        for name in TRACK.names or ():
            self._tracker.tracks[name] = tensors[name].numpy()
        self._tracker.record = tensors["record"].numpy().copy()
        self._tracker.last_id, self._boxes_only, self._latest = values["last_id"], values["boxes_only"], None
        if "latest" in values:
            (height, width), time, clip = values["latest"]
            self._latest = Glimpse(tensors["picture"].numpy().copy(), (height, width), time, clip)


def is_shown(sightings: np.ndarray, cut: float) -> np.ndarray:
    """The cut is compared as the model compares it, in single precision."""
    above = (sightings["score"].astype(np.float32) >= np.float32(cut)) | (not cut)
    return above & ((sightings["score"] > 0) | (sightings["detection"] >= 0))


def _columns(sightings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return sightings["box"], sightings["score"], sightings["label"]


def _with_fields(found: Instances, fields: dict[str, Any]) -> Instances:
    return with_frame_outputs(Instances(found.image_size, **fields), frame_outputs(found))
