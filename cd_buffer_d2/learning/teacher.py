"""Runs a model over the footage: the teacher for its labels, and any model for the judge."""

import hashlib
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from detectron2.config import CfgNode

from ..config.loading import changed
from ..config.model import BACKGROUND, known_class_names
from ..data.configured import stream_mapper
from ..data.samples import class_key
from ..errors import UserError
from ..methods.auto.corrections import Contrast, EarlyNorms
from ..methods.learnt import with_weights
from ..methods.none import NoAdaptation
from ..methods.step import OnlineDetector
from ..modeling import Detector
from ..modeling.building import build_source_model, fingerprint
from ..modeling.limits import Limits
from ..scene.look import Look
from ..storage.formats import TEACHER_DETECTIONS
from .boxes import BOX, boxes_of
from .folder import LearningFolder, if_whole
from .footage import Footage
from .labels import Boxes, fused

# Of every model here. Raising it saves time, and loses the faint boxes that join a track's sure ones.
LOWEST_SCORE = 0.005
# The second view is so much larger, up to so many pixels. Raising them finds smaller objects, more slowly.
ENLARGEMENT, LARGEST_SIDE = 1.6, 1280
_FIELDS = ("box", "score", "label")


class Observer:
    """A copy of a model that gives a frame's boxes, down to LOWEST_SCORE."""

    def __init__(self, cfg: CfgNode, model: Detector, corrected: bool = False, mirror: bool = False) -> None:
        """`corrected`: frames take turns at being raw and under each of auto's corrections that suits them.

        Which one helps differs from model to model. A track takes its best boxes, so none need be chosen.
        """
        corrections = [each for each in (Contrast, EarlyNorms) if corrected and each.fits(model, {})]
        self._views = [
            OnlineDetector(cfg, for_boxes(model), {}, method) for method in (NoAdaptation, *corrections)
        ]
        self._mapper, self._mirror = stream_mapper(cfg), mirror
        identity = fingerprint(cfg, model), vars(model.limits), corrected
        self.identity = json.dumps(identity) + "mirror" * mirror

    def __call__(self, frame: np.ndarray, turn: int = 0) -> np.ndarray:
        view = self._views[turn % len(self._views)]
        if (suits := getattr(view.method, "suits", None)) and not suits(Look.of(frame), True):
            view = self._views[0]
        seen = np.ascontiguousarray(frame[:, ::-1]) if self._mirror else frame
        boxes = boxes_of(view.predict([self._mapper.prepare(seen)])[0])
        if self._mirror:
            boxes["box"][:, ::2] = frame.shape[1] - boxes["box"][:, 2::-2]
        return boxes

    def over(self, footage: Footage, frames: Sequence[int], folder: LearningFolder, title: str) -> Boxes:
        """Each stretch's boxes are stored, also a part of them at a signal, so that no pass is made twice."""
        found, stretches = {}, {index: stretch for stretch in footage.stretches for index in stretch}
        for index in folder.watched(frames, title):
            if index == (stretch := stretches[index]).start:
                digest = hashlib.sha256(f"{self.identity} {stretch}".encode())
                digest.update(b"".join(footage.path(each).read_bytes() for each in stretch))
                own = _stored(path := folder.detections / f"{digest.hexdigest()[:32]}.safetensors")
            if len(own) == index - stretch.start:
                own.append(self(footage.frame(index), index))
                if index == stretch[-1] or folder.interrupted.is_set():
                    _store(path, own)
            found[index] = own[index - stretch.start]
        return found

    def seconds_per_frame(self) -> float:
        frame = np.random.default_rng(0).integers(0, 256, (480, 640, 3), np.uint8)
        self(frame)  # the first pass sets much up
        start = time.monotonic()
        self(frame)
        return time.monotonic() - start


class Teacher:
    """Gives boxes in the student's classes."""

    def __init__(self, cfg: CfgNode, model: Detector, classes: dict[int, int] | None = None) -> None:
        """`classes` maps another model's labels to the student's. Without them the student is its teacher."""
        self.classes, self._cfg, self._model = classes, cfg, model
        self.observer = Observer(cfg, model, corrected=classes is None)

    @classmethod
    def other(cls, cfg: CfgNode, student: CfgNode, wanted: Sequence[int]) -> "Teacher":
        """Another model, for those of the student's classes in `wanted` that it has by the same name."""
        ours, theirs = known_class_names(student), known_class_names(cfg)
        if not ours:
            raise UserError("A teacher's classes are matched by name. Name the model's with --classes.")
        if not theirs:
            raise UserError("The teacher's classes have no names. Give it MODEL.CLASS_NAMES or class_names.")
        by_name = {class_key(ours[index]): index for index in wanted if ours[index] != BACKGROUND}
        classes = {n: by_name[key] for n, name in enumerate(theirs) if (key := class_key(name)) in by_name}
        if not classes:
            raise UserError(
                f"The teacher has none of the classes {', '.join(by_name)}. It has {', '.join(theirs)}. "
                "Give another teacher, or rename the model's classes with --classes."
            )
        model = build_source_model(cfg)
        model.select(Limits(classes=tuple(classes)))
        return cls(cfg, model, classes)

    def detections(self, footage: Footage, folder: LearningFolder) -> Boxes:
        """For every frame, from both views."""
        found = self.observer.over(footage, range(len(footage)), folder, "Labelling")
        if second := self._second_view(footage.frame(0)):
            others = second.over(footage, range(len(footage)), folder, "Labelling, mirrored")
            found = {index: fused(boxes, others[index]) for index, boxes in found.items()}
        if self.classes:
            for boxes in found.values():
                boxes["label"] = [self.classes[label] for label in boxes["label"]]
        return found

    def _second_view(self, frame: np.ndarray) -> Observer | None:
        """Mirrored, and larger if it can be. Another model that sees large frames anyway is spared it."""
        cfg, model = self._cfg, with_weights(self._model, {})
        entry = stream_mapper(cfg).prepare(frame)
        side = max(model.sizes_of([entry]).largest if model.resizes else entry["image"].shape[1:])
        if self.classes and side >= ENLARGEMENT * max(frame.shape):
            return None
        larger = max(round(min(side * ENLARGEMENT, LARGEST_SIDE) / 32) * 32, side)
        if model.resizes:
            with suppress(UserError):  # it takes one size only
                model.resize_to(larger)
        else:
            cfg = changed(cfg, {"INPUT.MIN_SIZE_TEST": larger, "INPUT.MAX_SIZE_TEST": larger})
        return Observer(cfg, model, mirror=True)


def for_boxes(model: Detector, every_class: bool = False) -> Detector:
    twin = with_weights(model, {})
    twin.keep_to_boxes()
    twin.set_min_score(LOWEST_SCORE)
    if every_class:
        twin.show_every_class()
    return twin


def _store(path: Path, frames: list[np.ndarray]) -> None:
    boxes = np.concatenate(frames)
    tensors = {name: torch.tensor(boxes[name].copy()) for name in _FIELDS}
    TEACHER_DETECTIONS.save(path, tensors, {"counts": list(map(len, frames))})


def _stored(path: Path) -> list[np.ndarray]:
    if not (stored := if_whole(TEACHER_DETECTIONS, path)):
        return []
    tensors, header = stored
    boxes = np.zeros(sum(header["counts"]), BOX)
    for name in _FIELDS:
        boxes[name] = tensors[name].numpy()
    return np.split(boxes, np.cumsum(header["counts"])[:-1])
