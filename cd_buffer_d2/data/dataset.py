"""The dataset as every reader returns it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from detectron2.structures import BoxMode

Record = dict[str, Any]
Annotation = dict[str, Any]
Id = int | str
Extent = tuple[int, int]  # width, height


@dataclass(frozen=True)
class Dataset:
    """Detectron2's standard records, with what is needed to name and score their classes.

    A record's size and boxes are those after any crop or resize, so take its pixels from
    `read_frame`, not from its `file_name`.
    """

    name: str  # safe as a folder name
    records: list[Record] = field(repr=False)
    class_names: tuple[str, ...]
    category_ids: tuple[Id, ...]  # the dataset's own id for each class
    labelled: bool = True
    problems: tuple[str, ...] = ()  # flaws that did not stop the loading
    unused_first_class: str | None = None  # left out of the classes, though a model may have a place for it


def annotation(box: Sequence[float], class_index: int, crowd: bool = False) -> Annotation:
    return {
        "bbox": list(box),
        "bbox_mode": BoxMode.XYXY_ABS,
        "category_id": class_index,
        "iscrowd": int(crowd),
    }


def ignore_region(box: Sequence[float], classes: Iterable[int]) -> list[Annotation]:
    """One crowd box for each class, as a COCO crowd region forgives only its own class."""
    return [annotation(box, index, crowd=True) for index in classes]


def objects_of(record: Record) -> list[Annotation]:
    """The annotations that are not crowd or ignore regions."""
    return [box for box in record.get("annotations", ()) if not box.get("iscrowd")]


def coco_ground_truth(dataset: Dataset) -> dict[str, Any]:
    """A fresh COCO dictionary in the dataset's own image and category ids."""
    annotations: list[dict[str, Any]] = []
    for record in dataset.records:
        for box in record["annotations"]:
            left, top, right, bottom = box["bbox"]
            annotations.append(
                {
                    "id": len(annotations) + 1,  # pycocotools takes id 0 for "no match"
                    "image_id": record["image_id"],
                    "category_id": dataset.category_ids[box["category_id"]],
                    "bbox": [left, top, right - left, bottom - top],
                    "area": box.get("area", (right - left) * (bottom - top)),
                    "iscrowd": box["iscrowd"],
                }
            )
    return {
        "info": {"description": dataset.name},  # some versions of pycocotools fail without it
        "images": [
            {"id": record["image_id"], **{key: record[key] for key in ("file_name", "width", "height")}}
            for record in dataset.records
        ],
        "categories": [
            {"id": category_id, "name": name}
            for category_id, name in zip(dataset.category_ids, dataset.class_names, strict=True)
        ],
        "annotations": annotations,
    }
