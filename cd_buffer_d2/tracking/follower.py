"""The tracking stage: takes each frame's detections, and gives them back with ids and steadier scores."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from detectron2.structures import Boxes, Instances
from torch import Tensor
from torch.nn import functional as F

from ..modeling.detector import frame_outputs, has_boxes_only, with_frame_outputs
from ..modeling.limits import Limits
from ..scene.continuity import USUAL_INTERVAL, Glimpse, Passage, passage_between, seconds_between
from ..storage.tensor_files import prefixed, under
from .sightings import DOUBLE_SHARE, HELD_SECONDS, as_detected, doubles, of_tracks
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
    is_alone: bool = False  # it may be a photograph, so its ids are withheld
    max_iou: float | None = None  # the model's limits, which hold for the tracker's boxes too
    max_count: int | None = None

    def result(self) -> Instances:
        """With three more fields.

        `track_ids` count from 1, and a box that is not followed has -1. `seen` is false for a box that the
        tracker filled in. `model_scores` are the model's own, and 0 for such a box.
        """
        found, sightings = self.found, self.sightings
        if sightings is None:
            return found
        if "panoptic_seg" in frame_outputs(found):  # its segments name their objects by index and class
            sightings = sightings[sightings["detection"] >= 0]
            ids = torch.from_numpy(sightings["id"][sightings["detection"].argsort()]).to(found.pred_classes)
            return self._with_tracks(found.get_fields(), ids, torch.arange(len(ids)))

        is_seen = sightings["detection"] >= 0
        can_bridge = has_boxes_only(found)
        shown = sightings[is_shown(sightings, self.cut) & (is_seen | can_bridge)]
        if self.seconds is not None:
            shown = shown[np.argsort(-shown["score"], kind="stable")]
            if can_bridge:
                columns = (torch.tensor(each.copy()) for each in _columns(shown))
                shown = shown[Limits(None, self.max_iou, self.max_count).passing(*columns).numpy()]

        def field(name: str, like: Tensor) -> Tensor:
            return torch.tensor(shown[name].copy()).to(like)

        detections = field("detection", found.pred_classes).long()
        others = {} if can_bridge else found[detections].get_fields()
        own = {
            "pred_boxes": Boxes(field("box", found.pred_boxes.tensor)),
            "scores": field("score", found.scores),
            "pred_classes": field("label", found.pred_classes),
        }
        return self._with_tracks(others | own, field("id", detections), detections)

    def _with_tracks(self, fields: dict[str, Any], ids: Tensor, detections: Tensor) -> Instances:
        found = Instances(self.found.image_size, **fields)
        found.track_ids = torch.full_like(ids, -1) if self.is_alone else ids
        found.seen = (detections >= 0).to(ids.device)
        found.model_scores = F.pad(self.found.scores, (0, 1))[detections]
        return with_frame_outputs(found, frame_outputs(self.found))


class Follower:
    """Give it each batch's glimpses before the model runs, then each frame's detections, in order."""

    def __init__(self, limits: Limits, lost_seconds: float, frame_rate: float | None = None) -> None:
        """`limits` are the user's. `frame_rate` is that of frames with no time."""
        self.cut, self._limits = limits.min_score or 0.0, (limits.max_iou, limits.max_count)
        self._interval = 1 / frame_rate if frame_rate else USUAL_INTERVAL
        self._tracker = Tracker(lost_seconds)
        self._latest: Glimpse | None = None
        self._boxes_only = True  # of the latest detections
        # As it was before the view was lost, as to a flash or a black frame, and the seconds since.
        self._earlier: Follower | None = None
        self._away = 0.0

    def passages(self, glimpses: Sequence[Glimpse]) -> list[Passage | None]:
        pairs = zip([self._latest, *glimpses], glimpses, strict=False)
        return [passage_between(*pair, self._interval) for pair in pairs]

    def lowest_score(self, passages: Sequence[Passage | None]) -> float:
        """That the model should return for these frames. Masks cost too much to be made for faint boxes."""
        is_useful = self._boxes_only and any(passages)
        return min(self.cut, max(DEPTH * self.cut, DEEPEST)) if is_useful else self.cut

    def follow(self, found: Instances, glimpse: Glimpse, passage: Passage | None) -> Followed:
        has_faint_boxes = bool(passage)  # without one, only if another frame of the batch has asked for them
        passage = self._across_lost_view(glimpse, passage)
        self._latest, self._boxes_only = glimpse, has_boxes_only(found)
        columns = found.pred_boxes.tensor, found.scores, found.pred_classes
        table = torch.column_stack(columns).detach().cpu().double().numpy()  # one read from the device
        detected = as_detected(table[:, :4], table[:, 4], table[:, 5])
        is_sound = np.isfinite(detected["box"]).all(1) & (detected["score"] > 0)
        is_double = np.zeros(len(detected), bool)
        is_double[is_sound] = doubles(*_columns(detected[is_sound]))
        is_own = is_sound & ~is_double & ((detected["score"] >= self.cut) | has_faint_boxes)
        own = detected[is_own]
        tracks = self._tracker.update(*_columns(own), passage)
        if not passage:  # it may be a photograph, which stays as it is
            detected["id"][is_own], tracks["shown"] = tracks["id"], HELD_SECONDS
            return Followed(found, detected, self.cut, is_alone=glimpse.time is None)
        trust = self._tracker.trust
        sightings = of_tracks(tracks, own, found.image_size, self.cut, trust, passage.change.max() > NOISE)
        is_sure = np.isin(tracks["detection"], np.flatnonzero(own["score"] >= self.cut))
        time_left = np.where(is_sure, HELD_SECONDS, np.maximum(tracks["shown"] - passage.seconds, 0))
        tracks["shown"] = time_left * is_shown(sightings, self.cut)
        detected["score"][is_double] *= 1 - trust * (1 - DOUBLE_SHARE)
        sightings = np.concatenate([sightings, detected[~is_own]])
        return Followed(found, sightings, self.cut, passage.seconds, False, *self._limits)

    def _across_lost_view(self, glimpse: Glimpse, passage: Passage | None) -> Passage | None:
        """The passage to go by. A view that returns within `lost_seconds` gets its tracks back."""
        seconds = seconds_between(self._latest, glimpse, self._interval)
        if seconds is None or self._away > self._tracker.lost_seconds:
            self._earlier, self._away = None, 0.0
        if seconds is None:
            return None
        if earlier := self._earlier:
            self._away += seconds
            if not passage and (passage := passage_between(earlier._latest, glimpse, self._away)):
                self._tracker.tracks, self._tracker.record = earlier._tracker.tracks, earlier._tracker.record
                self._earlier, self._away = None, 0.0
        elif not passage and self._tracker.trust > 0.5 and (self._tracker.tracks["hits"] > 2).any():
            self._earlier, self._away = copy.deepcopy(self), seconds
        return passage

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Tensors, and values fit for JSON."""
        tensors = {name: torch.tensor(self._tracker.tracks[name].copy()) for name in TRACK.names or ()}
        tensors["record"] = torch.tensor(self._tracker.record)
        values: dict[str, Any] = {"last_id": self._tracker.last_id, "boxes_only": self._boxes_only}
        if latest := self._latest:
            tensors["picture"] = torch.tensor(latest.grey)
            values["latest"] = [latest.size, latest.time, latest.clip]
        if self._earlier:
            earlier, values["earlier"] = self._earlier.state()
            tensors, values["away"] = tensors | prefixed("earlier", earlier), self._away
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        if "earlier" in values:
            earlier = copy.deepcopy(self)
            earlier.load_state(under("earlier", tensors), values["earlier"])
            self._earlier, self._away = earlier, values["away"]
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
