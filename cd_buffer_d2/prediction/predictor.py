"""A predictor that adapts to the frames it is given."""

import copy
import threading
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, overload

import numpy as np
from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import nn

from ..config.limits import MIN_SCORE
from ..config.loading import apply_overrides, check_range
from ..data.configured import registered_classes, shown_class_names, stream_mapper
from ..errors import UserError
from ..methods.source_statistics import load_source
from ..methods.status import Status
from ..modeling import Detector, ModuleDetector
from ..modeling.building import build_source_model, check_settings, prepared, seeded
from ..modeling.families.module.detector import listed_names
from ..modeling.model_config import describe, load_any_config, module_config
from ..pipeline import Pipeline
from ..tracking import Followed
from .detections import Detections

DEFAULT_METHOD = "auto"

Frames = list[np.ndarray] | tuple[np.ndarray, ...]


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
        classes: the only ones to detect, by name or by index.
        min_score: the lowest score to return.
        state: the state.safetensors of `learn`, or of an earlier run, whose tracks are left behind.
        overrides: KEY VALUE pairs for the config, such as ["TTA.TRACK", False].
    """

    def __init__(
        self,
        cfg: CfgNode | str | Path,
        weights: str | Path | None = None,
        *,
        source: str | Path | None = None,
        method: str | None = None,
        classes: Sequence[str | int] | None = None,
        min_score: float | None = None,
        state: str | Path | None = None,
        overrides: Sequence[Any] = (),
    ) -> None:
        cfg = load_any_config(cfg, [*overrides, *(["MODEL.WEIGHTS", str(weights)] if weights else [])])
        cfg.MODEL.CLASS_NAMES = cfg.MODEL.CLASS_NAMES or registered_classes(cfg)
        _select(cfg, classes, min_score)
        self._start(cfg, build_source_model(cfg), source, method, state)

    @classmethod
    def from_module(
        cls,
        module: Callable[..., Any],
        source: str | Path | None = None,
        method: str | None = None,
        class_names: Sequence[str] | None = None,
        max_size: int | None = None,
        overrides: Sequence[Any] = (),
        *,
        classes: Sequence[str | int] | None = None,
        min_score: float | None = None,
        state: str | Path | None = None,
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
        check_settings(cfg)
        with seeded(cfg):
            model = ModuleDetector.around(module)
            describe(cfg, model)
            _select(cfg, classes, min_score)
            prepared(cfg, model)
        predictor = cls.__new__(cls)
        predictor._start(cfg, model, source, method, state)
        return predictor

    def _start(
        self,
        cfg: CfgNode,
        model: Detector,
        source: str | Path | None,
        method: str | None,
        state: str | Path | None,
    ) -> None:
        self._any_method = not (method or cfg.TTA.METHOD)
        cfg.TTA.METHOD, cfg.DATASETS.TRAIN = method or cfg.TTA.METHOD or DEFAULT_METHOD, ()
        if source is not None:
            from ..video.sampling import as_image_set  # which loads FFmpeg

            cfg.DATASETS.TRAIN = (as_image_set(source),)
        clear = load_source(cfg)
        self.class_names: list[str] = shown_class_names(cfg, clear)
        self.mapper, self.pipeline = stream_mapper(cfg, keep_frame=True), Pipeline(cfg, model, clear)
        self._frozen, self._lock = False, threading.RLock()
        if state is not None:
            self.load(state)
            self.pipeline.end_tracks()

    def __deepcopy__(self, memo: dict[int, Any]) -> "AdaptivePredictor":
        twin = object.__new__(type(self))
        with self._lock:
            vars(twin).update(copy.deepcopy(vars(self), memo | {id(self._lock): threading.RLock()}))
        return twin

    @overload
    def __call__(
        self, frames: np.ndarray, *, time: float | None = ..., clip: int | str = ...
    ) -> Instances: ...
    @overload
    def __call__(
        self, frames: Frames, *, time: Sequence[float] | None = ..., clip: int | str = ...
    ) -> list[Instances]: ...

    def __call__(self, frames: Any, *, time: Any = None, clip: int | str = 0) -> Instances | list[Instances]:
        """Detections for a frame, (H, W, 3) BGR uint8 as OpenCV reads it, or for a list as one batch.

        Each also answers to DefaultPredictor's keys, as in `predictor(frame)["instances"]`.

        Args:
            time: the frame's time in seconds, or a list of them. Tracking then allows for dropped frames.
            clip: a number or a name for the video. Tracks end when it changes.
        """
        if not isinstance(frames, list | tuple):
            return self([frames], time=None if time is None else [time], clip=clip)[0]
        return [Detections.of(each.result(), self.class_names) for each in self.follow(frames, time, clip)]

    def follow(self, frames: Frames, times: Sequence[float] | None, clip: int | str) -> list[Followed]:
        """The results in the form that a `LookAhead` can still revise."""
        if not isinstance(clip, int | str):
            raise UserError(f"clip must be a whole number or a string, not {clip!r}.")
        inputs = [
            self.mapper.prepare(_checked(frame)) | {"time": time, "clip": clip}
            for frame, time in zip(frames, _checked_times(times, len(frames)), strict=True)
        ]
        with self._lock:
            return self.pipeline(inputs, self._frozen) if inputs else []

    @property
    def method(self) -> str:
        return self.pipeline.adapter.cfg.TTA.METHOD

    @property
    def status(self) -> Status:
        """The `corrections` applied to the latest frame, and the `reason` for them or for their absence."""
        with self._lock:
            return self.pipeline.status

    @property
    def shift(self) -> float | None:
        """How far recent frames are from the clear images; None without those, or if it is not measured.

        For auto and cd_buffer_plus, under 1 is clear weather. For cd_buffer it is the mean discrepancy.
        """
        return self.pipeline.shift

    def freeze(self, frozen: bool = True) -> None:
        """Keep what has been learnt and learn no more; `freeze(False)` goes on."""
        self._frozen = frozen

    def reset(self) -> None:
        """Forget all adaptation, all tracks and any learnt state."""
        with self._lock:
            self.pipeline.restart()

    def save(self, path: str | Path) -> None:
        """Store the adapted state. The checkpoint and the source statistics are not part of it."""
        with self._lock:
            self.pipeline.save(path)

    def load(self, path: str | Path) -> None:
        """Continue from a saved state, or start with a learnt one.

        A file that does not fit is refused, and changes nothing.
        With no method named, a state continues with its own, until `reset`.
        """
        with self._lock:
            self.pipeline.load(path, self._any_method)


def _select(cfg: CfgNode, classes: Sequence[str | int] | None, min_score: float | None) -> None:
    cfg.MODEL.CLASS_NAMES = tuple(str(name).strip() for name in cfg.MODEL.CLASS_NAMES)  # as from readlines()
    if classes is not None:
        if isinstance(classes, str | int) or not len(classes):
            raise UserError(f"classes must be a list of names or indices, such as ['car'], not {classes!r}.")
        cfg.MODEL.KEPT_CLASSES = tuple(x.strip() if isinstance(x, str) else int(x) for x in classes)
    if min_score is not None:
        check_range("min_score", min_score, 0, 1)
        apply_overrides(cfg, [MIN_SCORE, float(min_score)])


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
