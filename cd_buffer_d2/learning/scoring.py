"""Labelled sets: one to learn from, and one to score on, which steers nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from detectron2.config import CfgNode

from ..config.model import known_class_names
from ..data import Dataset, coco_ground_truth, load_dataset, match_classes, read_frame
from ..data.classes import DROP, EVERY_OTHER_CLASS
from ..data.dataset import objects_of
from ..errors import UserError
from ..evaluation.matches import ap50_of
from ..scene.appearance import Appearance, Appearances
from .folder import LearningFolder
from .teacher import Observer


@dataclass(frozen=True)
class Scores:
    """COCO AP50 at the lowest score cut, with no correction and no tracking."""

    before: float
    after: float  # with the new condition, which is used only if it was kept and only where it fits
    student: float  # on every frame, whatever the verdict


def labelled_set(cfg: CfgNode, name: str, classes: Sequence[int], flag: str = "--labels") -> Dataset:
    """In the model's classes, with the objects of these alone."""
    if not (names := known_class_names(cfg)):
        raise UserError(f"{flag} are matched to the model's classes by name. Name those with --classes.")
    mapping = cfg.DATASETS.CLASS_MAP or [(EVERY_OTHER_CLASS, DROP)]
    dataset = match_classes(load_dataset(name), names, mapping)
    records = [
        record | {"annotations": [box for box in record["annotations"] if box["category_id"] in classes]}
        for record in dataset.records
    ]
    if not any(map(objects_of, records)):
        raise UserError(
            f"{flag} {name} has no object of the classes that are learnt. Give a labelled set, and map its "
            "names to the model's with DATASETS.CLASS_MAP."
        )
    return replace(dataset, records=records)


def score(
    dataset: Dataset,
    source: Observer,
    student: Observer,
    where: Appearances | None,
    most: int,
    folder: LearningFolder,
) -> Scores:
    """`where` the student is used; None if it was rejected. `most` boxes of a frame count."""
    rows = []
    for record in folder.watched(dataset.records, "Scoring"):
        frame = read_frame(record)
        old, new = source(frame), student(frame)
        rows.append((old, new if where is not None and Appearance.of(frame) in where else old, new))
    return Scores(*(ap50_on(dataset, found, most) for found in zip(*rows, strict=True)))


def ap50_on(dataset: Dataset, found: Sequence[np.ndarray], most: int = 100) -> float:
    """`found` has the boxes of each record."""
    detections = []
    for record, boxes in zip(dataset.records, found, strict=True):
        for (left, top, right, bottom), certainty, label in boxes[["box", "score", "label"]].tolist():
            ids = {"image_id": record["image_id"], "category_id": dataset.category_ids[label]}
            detections.append(ids | {"bbox": [left, top, right - left, bottom - top], "score": certainty})
    return ap50_of(coco_ground_truth(dataset), detections, max_detections=most)
