"""From a batch of frames to its detections, for `adapt` and `predict` alike."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from math import isclose
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import Tensor

from .config.loading import check_range
from .data import Dataset
from .distributed import gathered, own_place
from .errors import UserError
from .methods import METHOD_REGISTRY
from .methods.adapter import Adapter
from .methods.auto import GuardedMethod
from .methods.learnt import LearntModels, LearntState
from .methods.registry import resolved
from .methods.restoration import as_bgr
from .methods.source_statistics import statistics_for
from .methods.status import Status
from .methods.step import OnlineDetector
from .modeling import Detector, Inputs
from .modeling.building import fingerprint
from .modeling.detector import original_size
from .statistics.probes import SourceStatistics
from .storage.formats import ADAPTED_STATE
from .storage.run_folder import differing_keys
from .storage.tensor_files import prefixed, under
from .tracking import Followed, Follower, Glimpse

logger = logging.getLogger(__name__)

# What a state means depends on these keys, so it brings their values with it.
_RULES = ("TTA.METHOD", "TTA.NORM_BLOCKS", "TTA.CD_BUFFER.LITERAL", "TTA.CD_BUFFER.RELATIVE")
_MEND = "Use the settings that it was saved with, or adapt afresh without it."


def attach_method(cfg: CfgNode, model: Detector, source: SourceStatistics) -> Adapter:
    """The method of a `resolved` config, on this model."""
    method = METHOD_REGISTRY.get(cfg.TTA.METHOD)
    guarded = cfg.TTA.GUARD and method.name != "none"
    return (method.adapter or (GuardedMethod if guarded else OnlineDetector))(cfg, model, source)


class Pipeline:
    """The learnt models or else the method, then tracking. Every process calls it with its share of a batch.

    Args:
        cfg: as the user gave it. The one with the method's defaults is `adapter.cfg`.
        source: the clear images.
        settings: take the place of the config's until a `restart`.
    """

    adapter: Adapter
    learnt: LearntModels | None
    status: Status  # of the latest frame
    shift: float | None  # the latest that the method has measured

    @torch.inference_mode(False)  # the caller's mode would make the tensors untrainable
    def __init__(
        self, cfg: CfgNode, model: Detector, source: Dataset | None, settings: Mapping[str, Any] | None = None
    ) -> None:
        self.given, self.source, self.fingerprint = cfg, source, fingerprint(cfg, model)
        self._start(self._attach(model, settings))

    def __call__(self, inputs: Inputs, frozen: bool = False) -> list[Followed]:
        """Inputs may also have their raw "frame", its "time" and its "clip"."""
        with torch.inference_mode(False):
            if self.follower is None:
                return list(map(Followed, self._detect(inputs, frozen)))
            # Every process keeps the same tracks, from all processes' frames.
            glimpses = gathered(map(self._glimpse, inputs))
            passages = self.follower.passages(glimpses)
            self.adapter.set_min_score(lowest := self.follower.lowest_score(passages))
            if self.learnt:
                self.learnt.set_min_score(lowest)
            found = gathered(self._detect(inputs, frozen))
            return list(map(self.follower.follow, found, glimpses, passages))[own_place(len(inputs))]

    @torch.inference_mode(False)
    def __deepcopy__(self, memo: dict[int, Any]) -> "Pipeline":
        """Hooks belong to one model, so the copy attaches a method of its own and takes over the state."""
        twin = copy.copy(self)
        twin._start(attach_method(self.adapter.cfg, self.adapter.source_model(), self.adapter.source))
        twin._restore(*self.state())
        twin.status = self.status
        return twin

    @property
    def look_ahead(self) -> int:
        """For how many frames a loop over a file should hold results back."""
        return (self.adapter.cfg.TTA.LOOK_AHEAD or 0) if self.follower else 0

    @torch.inference_mode(False)
    def restart(self, settings: Mapping[str, Any] | None = None) -> None:
        """Forget all adaptation, all tracks and any learnt state."""
        earlier, cfg = self.adapter, resolved(self.given, settings)
        earlier.detach()
        if cfg == earlier.cfg:
            self._start(attach_method(cfg, earlier.model, earlier.source))
        else:
            self._start(self._attach(earlier.model, settings))

    def end_tracks(self) -> None:
        tta, model = self.adapter.cfg.TTA, self.adapter.model
        check_range("TTA.LOST_SECONDS", tta.LOST_SECONDS, 0)
        if tta.FRAME_RATE is not None:
            check_range("TTA.FRAME_RATE", tta.FRAME_RATE, 0.001)
        limits = replace(model.limits, min_score=model.cut)
        self.follower = Follower(limits, tta.LOST_SECONDS, tta.FRAME_RATE) if tta.TRACK else None

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Tensors, and values fit for JSON."""
        tensors, values = self.adapter.state()
        tracks, tracked = self.follower.state() if self.follower else ({}, None)
        weights, conditions = (self.learnt.state if self.learnt else LearntState()).packed()
        tensors |= prefixed("tracks", tracks) | prefixed("learnt", weights)
        return tensors, {"values": values, "shift": self.shift, "tracks": tracked, "learnt": conditions}

    def load_state(self, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        self._restore(tensors, header)
        if (runtime := self.adapter.model.runtime) and any(part.fast for part in runtime.parts):
            logger.warning(
                "TTA.FAST calibrates its 8 bits afresh, so results differ a little from an unbroken run's."
            )

    @torch.inference_mode(False)
    def _restore(self, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        self.adapter.load_state(_of_adapter(tensors), header["values"])
        self.adapter.metrics, self.shift = {}, header["shift"] if self.adapter.source else None
        self.status = self.adapter.status
        self._use(LearntState.unpacked(under("learnt", tensors), header["learnt"]))
        self.end_tracks()
        if self.follower and header["tracks"]:
            self.follower.load_state(under("tracks", tensors), header["tracks"])

    def save(self, path: str | Path) -> None:
        tensors, header = self.state()
        rules = {key: attrgetter(key)(self.adapter.cfg) for key in _RULES}
        header |= {"model": self.fingerprint, "source": _sums_of(self.adapter.source), "settings": rules}
        ADAPTED_STATE.save(path, tensors, header)

    @torch.inference_mode(False)
    def load(self, path: str | Path, any_method: bool = False) -> None:
        """An adapted or a learnt state. A file that does not fit is refused, and changes nothing."""
        if LearntState.is_in(path):
            state = LearntState.load(path, self.fingerprint)
            self.restart()
            self._use(state)
            return
        tensors, header = ADAPTED_STATE.load(path, _MEND)
        method = {} if any_method else {"TTA.METHOD": resolved(self.given).TTA.METHOD}
        if keys := differing_keys(header["model"] | header["settings"], self.fingerprint | method):
            raise UserError(f"{path} was saved with other {keys}. {_MEND}")
        adapter = self.adapter
        if resolved(self.given, header["settings"]) != adapter.cfg:
            adapter = self._attach(adapter.source_model(), header["settings"])
        ours, saved = _sums_of(adapter.source, header.get("sums_have_rois", False)), header["source"]
        if ours.keys() != saved.keys() or any(not isclose(ours[k], saved[k], rel_tol=1e-4) for k in ours):
            raise UserError(f"{path} was saved with another source. {_MEND}")
        own_tensors, own_values = adapter.state()
        same_shapes = _shapes(_of_adapter(tensors)) == _shapes(own_tensors)
        if not same_shapes or header["values"].keys() != own_values.keys():
            raise UserError(f"{path} was saved with other TTA settings. {_MEND}")
        self._start(adapter)
        self.load_state(tensors, header)

    def _attach(self, model: Detector, settings: Mapping[str, Any] | None) -> Adapter:
        cfg = resolved(self.given, settings)
        return attach_method(cfg, model, statistics_for(cfg, model, self.source))

    def _start(self, adapter: Adapter) -> None:
        self.adapter, self.learnt, self.shift = adapter, None, None
        self.status = adapter.status
        self.end_tracks()

    def _use(self, state: LearntState) -> None:
        adapter = self.adapter
        self.learnt = LearntModels(adapter.cfg, adapter.source_model(), state) if state.conditions else None

    def _detect(self, inputs: Inputs, frozen: bool) -> list[Instances]:
        adapt = self.adapter.predict if frozen else self.adapter.step
        if self.learnt and inputs:
            self.adapter.metrics = {}  # the learnt models may take every frame
            found = self.learnt.detect(list(map(self._frame, inputs)), inputs, adapt)
        else:
            found = adapt(inputs)
        self.shift = self.adapter.metrics.get("shift", self.shift)
        self.status = (self.learnt and self.learnt.status) or self.adapter.status
        return found

    def _frame(self, entry: dict[str, Any]) -> np.ndarray:
        return entry["frame"] if "frame" in entry else as_bgr(entry["image"], self.adapter.model.input_format)

    def _glimpse(self, entry: dict[str, Any]) -> Glimpse:
        grey = Glimpse.of(self._frame(entry)).grey
        return Glimpse(grey, original_size(entry), entry.get("time"), entry.get("clip", 0))


def _of_adapter(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value for name, value in tensors.items() if not name.startswith(("tracks/", "learnt/"))}


def _sums_of(statistics: SourceStatistics, with_rois: bool = False) -> dict[str, float]:
    """They tell sources apart. Unlike a hash, they survive another machine, and other limits on the RoIs."""
    left_out = () if with_rois else ("rois", "roi_mean")
    return {
        name: sum(float(x.abs().sum()) for key, x in tensors.items() if not key.endswith(left_out))
        for name, tensors in statistics.items()
    }


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    """A fresh optimizer has no tensors yet, so its are left out."""
    return {name: value.shape for name, value in tensors.items() if "optimizer/" not in name}
