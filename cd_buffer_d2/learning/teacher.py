"""Runs a model over the footage: the teacher for its labels, and any model for the judge."""

import hashlib
import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from detectron2.config import CfgNode
from tqdm import tqdm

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
from .footage import Footage
from .labels import Boxes

# Of every model here. Raising it saves time, and loses the faint boxes that join a track's sure ones.
LOWEST_SCORE = 0.005
_FIELDS = ("box", "score", "label")


class Observer:
    """A copy of a model that gives a frame's boxes, down to LOWEST_SCORE."""

    def __init__(self, cfg: CfgNode, model: Detector, corrected: bool = False) -> None:
        """`corrected`: frames take turns at being raw and under each of auto's corrections that suits them.

        Which one helps differs from model to model. A track takes its best boxes, so none need be chosen.
        """
        corrections = [each for each in (Contrast, EarlyNorms) if corrected and each.fits(model, {})]
        self._views = [
            OnlineDetector(cfg, for_boxes(model), {}, method) for method in (NoAdaptation, *corrections)
        ]
        self._mapper = stream_mapper(cfg)

    def __call__(self, frame: np.ndarray, turn: int = 0) -> np.ndarray:
        view = self._views[turn % len(self._views)]
        if (suits := getattr(view.method, "suits", None)) and not suits(Look.of(frame), True):
            view = self._views[0]
        return boxes_of(view.predict([self._mapper.prepare(frame)])[0])

    def over(self, footage: Footage, frames: Sequence[int], title: str) -> Boxes:
        return {index: self(footage.frame(index)) for index in progress(frames, title)}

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
        self.classes = classes
        self.observer = Observer(cfg, model, corrected=classes is None)
        self.identity = json.dumps([fingerprint(cfg, model), vars(model.limits), classes is None])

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

    def detections(self, footage: Footage, folder: Path) -> Boxes:
        """For every frame. Each stretch's are stored in `folder`, and taken from there if they are in it."""
        found: Boxes = {}
        with tqdm(desc="Labelling", total=len(footage), unit="frame", leave=False, disable=None) as bar:
            for stretch in footage.stretches:
                path = self.file_for(footage, stretch, folder)
                if path.exists():
                    bar.update(len(stretch))
                else:
                    own = []
                    for index in stretch:
                        own.append(self.observer(footage.frame(index), turn=index))
                        bar.update()
                    store(path, own)
                found |= zip(stretch, map(self._in_students_classes, _stored(path)), strict=True)
        return found

    def file_for(self, footage: Footage, stretch: range, folder: Path) -> Path:
        digest = hashlib.sha256(f"{self.identity} {stretch}".encode())
        for index in stretch:
            digest.update(footage.path(index).read_bytes())
        return folder / f"{digest.hexdigest()[:32]}.safetensors"

    def _in_students_classes(self, boxes: np.ndarray) -> np.ndarray:
        if self.classes is not None:
            boxes["label"] = [self.classes[label] for label in boxes["label"]]
        return boxes


def for_boxes(model: Detector) -> Detector:
    twin = with_weights(model, {})
    twin.keep_to_boxes()
    twin.set_min_score(LOWEST_SCORE)
    return twin


def progress(items: Sequence, title: str) -> tqdm:
    return tqdm(items, title, unit="frame", leave=False, disable=None)


def store(path: Path, frames: list[np.ndarray]) -> None:
    boxes = np.concatenate(frames)
    tensors = {name: torch.tensor(boxes[name].copy()) for name in _FIELDS}
    TEACHER_DETECTIONS.save(path, tensors, {"counts": list(map(len, frames))})


def _stored(path: Path) -> list[np.ndarray]:
    tensors, header = TEACHER_DETECTIONS.load(path, "Delete it, and add --resume.")
    boxes = np.zeros(sum(header["counts"]), BOX)
    for name in _FIELDS:
        boxes[name] = tensors[name].numpy()
    return np.split(boxes, np.cumsum(header["counts"])[:-1])
