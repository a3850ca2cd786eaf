"""The dataset as every reader returns it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from detectron2.structures import BoxMode

Record = dict[str, Any]
Annotation = dict[str, Any]


@dataclass(frozen=True)
class Dataset:
    """Detectron2's standard records, with what is needed to name and score their classes."""

    name: str
    records: list[Record]
    class_names: tuple[str, ...]
    category_ids: tuple[int | str, ...]
    labelled: bool = True
    problems: tuple[str, ...] = ()


def annotation(box: Sequence[float], class_index: int, crowd: bool = False) -> Annotation:
    return {
        "bbox": list(box),
        "bbox_mode": BoxMode.XYXY_ABS,
        "category_id": class_index,
        "iscrowd": int(crowd),
    }


def ignore_region(box: Sequence[float], class_count: int) -> list[Annotation]:
    """One crowd box for each class, as a COCO crowd region forgives only its own class."""
    return [annotation(box, index, crowd=True) for index in range(class_count)]
