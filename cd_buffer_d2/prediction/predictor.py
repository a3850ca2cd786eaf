"""A predictor that adapts to the frames it is given."""

import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import nn

from ..auto import attach_method
from ..auto.guarded_detector import upgraded
from ..config import add_cd_buffer_config
from ..config.loading import apply_overrides, check_range
from ..data.configured import registered_classes, shown_class_names, stream_mapper
from ..errors import UserError
from ..learnt import LearntModels, LearntState
from ..methods.adapter import Adapter
from ..methods.source_statistics import load_source, statistics_for
from ..methods.status import Status
from ..modeling import Detector, Inputs
from ..modeling.building import (
    build_source_model,
    check_settings,
    differing_keys,
    fingerprint,
    prepared,
    seeded,
)
from ..modeling.families.library import listed_names
from ..modeling.families.module import ModuleDetector, private_copy
from ..modeling.model_config import describe, load_any_config, module_config
from ..modeling.selection import min_score
from ..process import check_device
from ..tensor_files import TensorFormat, prefixed, under
from ..tracking import Followed, Follower, Glimpse
from ..video.sampling import as_image_set
from .detections import Detections

ADAPTED_STATE = TensorFormat("adapted state", version=2)
DEFAULT_METHOD = "auto"
FIRST_DEFAULT_METHOD = "cd_buffer_plus"  # states saved with no method named may be this one's

Batch = list[np.ndarray] | tuple[np.ndarray, ...]
Clip = int | str


class AdaptivePredictor:
    """Like Detectron2's DefaultPredictor, but every call also adapts the model.

    Threads may share one, and take turns. Give each camera a `copy.deepcopy` of its own.

    Args:
        cfg: a Detectron2 config, which is not changed; or whatever --config-file or --model takes, such
            as "your.yaml", "yolov8n.pt" or "facebook/detr-resnet-50".
        weights: the checkpoint, if not MODEL.WEIGHTS.
        source: clear-weather images, as a folder, a video or a dataset name; about 50 are enough,
            without labels. The default method works without them too.
        method: if not given here or in TTA.METHOD, "auto".
        overrides: KEY VALUE pairs for the config, such as ["MODEL.KEPT_CLASSES", ["car"]].
    """

    def __init__(
        self,
        cfg: CfgNode | str | Path,
        weights: str | Path | None = None,
        *,
        source: str | Path | None = None,
        method: str | None = None,
        overrides: Sequence[Any] = (),
    ) -> None:
        overrides = [*overrides, *(["MODEL.WEIGHTS", str(weights)] if weights else [])]
        if isinstance(cfg, CfgNode):
            cfg = cfg.clone()
            cfg.defrost()
            if "TTA" not in cfg:
                add_cd_buffer_config(cfg)
            apply_overrides(cfg, overrides)
        else:
            cfg = load_any_config(cfg, overrides)
        cfg.MODEL.CLASS_NAMES = cfg.MODEL.CLASS_NAMES or registered_classes(cfg)
        check_device(cfg)
        self._start(cfg, build_source_model(cfg), source, method)

    @classmethod
    def from_module(
        cls,
        module: Callable[..., Any],
        source: str | Path | None = None,
        method: str | None = None,
        class_names: Sequence[str] | None = None,
        max_size: int | None = None,
        overrides: Sequence[Any] = (),
    ) -> "AdaptivePredictor":
        """A predictor around a copy of any module with torchvision's calling convention, on its device.

        Args:
            module: takes a list of RGB tensors in 0 to 1, and returns boxes, scores and labels for each.
                A plain callable is not copied, gets CPU tensors, and has only its frames corrected.
            class_names: by label. For torchvision's own detectors the background may be left out.
            max_size: scales each frame's longer side to this. None leaves sizing to the module.
            overrides: KEY VALUE pairs for the config, such as ["TTA.PRECISION", "bfloat16"].
        """
        if max_size is not None:
            check_range("max_size", max_size, 1)
        tensors = chain(module.parameters(), module.buffers()) if isinstance(module, nn.Module) else ()
        device = next((str(tensor.device) for tensor in tensors), "cpu")
        cfg = module_config(["MODEL.DEVICE", device, "INPUT.MAX_SIZE_TEST", int(max_size or 0), *overrides])
        if class_names is not None:
            cfg.MODEL.CLASS_NAMES = listed_names(class_names)
        check_device(cfg)
        check_settings(cfg)
        with seeded(cfg):
            model = ModuleDetector(model=private_copy(module))
            describe(cfg, model)
            prepared(cfg, model)
        predictor = cls.__new__(cls)
        predictor._start(cfg, model, source, method)
        return predictor

    def _start(self, cfg: CfgNode, model: Detector, source: str | Path | None, method: str | None) -> None:
        self._named = bool(method or cfg.TTA.METHOD)
        cfg.TTA.METHOD = method or cfg.TTA.METHOD or DEFAULT_METHOD
        cfg.DATASETS.TRAIN = () if source is None else (as_image_set(source),)
        with torch.inference_mode(False):  # the caller's mode would make the tensors untrainable
            clear = load_source(cfg)
            self.class_names: list[str] = shown_class_names(cfg, clear)
            self._fingerprint = fingerprint(cfg, model)
            statistics = statistics_for(cfg, model, clear)
            self._source_sums = {name: _sum_of(tensors) for name, tensors in statistics.items()}
            self._detector = attach_method(cfg, model, statistics)
        self._cfg, self._mapper = cfg, stream_mapper(cfg)
        self._follower = self._new_follower()
        self._learnt: LearntModels | None = None
        self._frozen = False
        self._shift: float | None = None
        self._lock = threading.RLock()

    def __deepcopy__(self, memo: dict[int, Any]) -> "AdaptivePredictor":
        twin = object.__new__(type(self))
        with self._lock:
            vars(twin).update(copy.deepcopy(vars(self), memo | {id(self._lock): threading.RLock()}))
        return twin

    @overload
    def __call__(self, frames: np.ndarray, *, time: float | None = ..., clip: Clip = ...) -> Instances: ...
    @overload
    def __call__(
        self, frames: Batch, *, time: Sequence[float] | None = ..., clip: Clip = ...
    ) -> list[Instances]: ...

    def __call__(self, frames: Any, *, time: Any = None, clip: Clip = 0) -> Instances | list[Instances]:
        """Detections for a frame, (H, W, 3) BGR uint8 as OpenCV reads it, or for a list as one batch.

        Each also answers to DefaultPredictor's keys, as in `predictor(frame)["instances"]`.

        Args:
            time: the frame's time in seconds, or a list of them. Tracking then allows for dropped frames.
            clip: a number or a name for the video. Tracks end when it changes.
        """
        if not isinstance(frames, list | tuple):
            return self([frames], time=None if time is None else [time], clip=clip)[0]
        return [Detections.of(each.result()) for each in self._follow(frames, time, clip)]

    def _follow(self, frames: Batch, times: Sequence[float] | None = None, clip: Clip = 0) -> list[Followed]:
        """The results in the form that a `LookAhead` can still revise."""
        inputs = [self._mapper.prepare(_checked(frame)) for frame in frames]
        moments = _checked_times(times, len(frames))
        if not isinstance(clip, int | str):
            raise UserError(f"clip must be a whole number or a string, not {clip!r}.")
        if not inputs:
            return []
        with self._lock, torch.inference_mode(False):
            if (follower := self._follower) is None:
                return list(map(Followed, self._detect(frames, inputs)))
            glimpses = [Glimpse.of(frame, time, clip) for frame, time in zip(frames, moments, strict=True)]
            passages = follower.passages(glimpses)
            lowest = follower.lowest_score(passages)
            self._detector.set_min_score(lowest)
            if self._learnt:
                self._learnt.set_min_score(lowest)
            return list(map(follower.follow, self._detect(frames, inputs), glimpses, passages))

    def _detect(self, frames: Batch, inputs: Inputs) -> list[Instances]:
        return self._learnt.detect(frames, inputs, self._adapt) if self._learnt else self._adapt(inputs)

    def _adapt(self, inputs: Inputs) -> list[Instances]:
        found = (self._detector.predict if self._frozen else self._detector.step)(inputs)
        self._shift = self._detector.metrics.get("shift", self._shift)
        return found

    def _new_follower(self) -> Follower | None:
        return Follower(min_score(self._detector.model)) if self._detector.cfg.TTA.TRACK else None

    @property
    def _look_ahead(self) -> int:
        """For how many frames a loop over a file should hold results back."""
        return (self._detector.cfg.TTA.LOOK_AHEAD or 0) if self._follower else 0

    @property
    def method(self) -> str:
        return self._detector.cfg.TTA.METHOD

    @property
    def status(self) -> Status:
        """The `corrections` applied to the latest frame, and the `reason` for them or for their absence."""
        with self._lock:
            return (self._learnt and self._learnt.status) or self._detector.status

    @property
    def shift(self) -> float | None:
        """How far recent frames are from the clear images; None without those, or if it is not measured.

        For auto and cd_buffer_plus, under 1 is clear weather. For cd_buffer it is the mean discrepancy.
        """
        return self._shift

    def freeze(self, frozen: bool = True) -> None:
        """Keep what has been learnt and learn no more; `freeze(False)` goes on."""
        self._frozen = frozen

    def reset(self) -> None:
        """Forget all adaptation, all tracks and any learnt state."""
        with self._lock, torch.inference_mode(False):
            self._detector = self._detector_for(self._cfg.TTA.METHOD)
            self._detector.reset()
            self._follower, self._shift, self._learnt = self._new_follower(), None, None

    def save(self, path: str | Path) -> None:
        """Store the adapted state. The checkpoint and the source statistics are not part of it."""
        with self._lock:
            tensors, values = self._detector.state()
            header = {
                "model": self._fingerprint | {"TTA.METHOD": self.method},
                "source": self._source_sums,
                "values": values,
                "shift": self._shift,
                "former_layout": self._detector.model.layout.stands_in_for is not None,
            }
            if self._follower:
                tracks, header["tracks"] = self._follower.state()
                tensors |= prefixed("tracks", tracks)
            if self._learnt:
                learnt, header["learnt"] = self._learnt.state.packed()
                tensors |= prefixed("learnt", learnt)
            ADAPTED_STATE.save(path, tensors, header)

    def load(self, path: str | Path) -> None:
        """Continue from a saved state, or start with a learnt one.

        A file that does not fit is refused, and changes nothing.
        With no method named, a state of cd_buffer_plus continues as cd_buffer_plus, until `reset`.
        """
        if LearntState.is_in(path):
            state = LearntState.load(path, self._fingerprint)
            with self._lock, torch.inference_mode(False):
                self.reset()
                self._use(state)
            return
        mend = "Use the settings that it was saved with, or adapt afresh without it."
        tensors, header = ADAPTED_STATE.load(path, mend)
        tracks = under("tracks", tensors)
        learnt = LearntState.unpacked(under("learnt", tensors), header.get("learnt", []))
        tensors = upgraded(
            {k: value for k, value in tensors.items() if not k.startswith(("tracks/", "learnt/"))}
        )
        inherited = not self._named and header["model"]["TTA.METHOD"] == FIRST_DEFAULT_METHOD
        method = FIRST_DEFAULT_METHOD if inherited else self._cfg.TTA.METHOD
        if keys := differing_keys(header["model"], self._fingerprint | {"TTA.METHOD": method}):
            raise UserError(f"{path} was saved with other {keys}. {mend}")
        ours, saved = self._source_sums, header["source"]
        if ours.keys() != saved.keys() or not all(
            math.isclose(ours[k], saved[k], rel_tol=1e-4) for k in ours
        ):
            raise UserError(f"{path} was saved with another source. {mend}")
        with self._lock, torch.inference_mode(False):
            detector = self._detector_for(method, header.get("former_layout", header["version"] == 1))
            own_tensors, own_values = detector.state()
            if _shapes(tensors) != _shapes(own_tensors) or header["values"].keys() != own_values.keys():
                raise UserError(f"{path} was saved with other TTA settings. {mend}")
            if learnt.conditions:
                self._detector.reset()
            self._use(learnt)
            detector.load_state(tensors, header["values"])
            detector.metrics = {}
            self._detector, self._shift = detector, header["shift"] if ours else None
            self._follower = self._new_follower()
            if self._follower and "tracks" in header:
                self._follower.load_state(tracks, header["tracks"])

    def _use(self, state: LearntState) -> None:
        """The model must have its source weights, as after a reset."""
        self._learnt = LearntModels(self._cfg, self._detector.model, state) if state.conditions else None

    def _detector_for(self, method: str, former_layout: bool = False) -> Adapter:
        """The current one if it is of this kind, or else a fresh one on a copy of the source model."""
        layout = self._detector.model.layout
        if method == self.method and layout.as_stored(former_layout) is layout:
            return self._detector
        cfg = self._cfg.clone()
        self._detector.set_min_score(min_score(self._detector.model))
        cfg.TTA.METHOD = method
        twin = copy.deepcopy(self._detector)
        twin.detach()
        twin.model.layout = twin.model.layout.as_stored(former_layout)
        return attach_method(cfg, twin.model, twin.source)


def _sum_of(statistics: Mapping[str, torch.Tensor]) -> float:
    """Tells sources apart. Unlike a hash, it survives measuring the same images on another machine."""
    return sum(float(tensor.abs().sum()) for tensor in statistics.values())


def _shapes(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    """A fresh optimizer has no tensors yet, so its are left out."""
    return {name: value.shape for name, value in tensors.items() if "optimizer/" not in name}


def _checked(frame: Any) -> np.ndarray:
    if not isinstance(frame, np.ndarray):
        raise UserError(
            f"A frame must be an array, not {type(frame).__name__}. Did cv2.imread find its file?"
        )
    if frame.dtype != np.uint8 or frame.ndim != 3 or frame.shape[2] != 3 or not frame.size:
        raise UserError(f"A frame must be (H, W, 3) BGR uint8, not {frame.shape} {frame.dtype}. Convert it.")
    return frame


def _checked_times(times: Any, count: int) -> list[float | None]:
    if times is None:
        return [None] * count
    seconds = np.asarray(times)
    if seconds.shape != (count,) or seconds.dtype.kind not in "iuf" or not np.isfinite(seconds).all():
        raise UserError(f"time must be a number of seconds for each frame, not {times!r}.")
    return seconds.tolist()
