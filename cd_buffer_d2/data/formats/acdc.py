"""ACDC's detection labels: COCO JSON with Cityscapes' category ids."""

from dataclasses import replace
from pathlib import Path

from ...errors import UserError, unknown_name
from ..dataset import Dataset
from ..folders import datasets_root, require
from ..parsing import read_json
from . import coco

CONDITIONS = ("fog", "rain", "snow", "night")
_FILE_ENDINGS = {"train": "train_gt_detection", "val": "val_gt_detection", "test": "test_image_info"}
_PARENTS = ("acdc", "acdc/*")  # each archive may have been unpacked into a folder of its own
_TREE = """\
  acdc/
    rgb_anon/{fog,rain,snow,night}/{train,val}/<sequence>/*_rgb_anon.png
    gt_detection/<condition>/instancesonly_<condition>_{train,val}_gt_detection.json"""


def read(condition: str, *, split: str = "val", images: Path | None = None) -> Dataset:
    if split == "trainval":
        return _pooled(*(read(condition, split=part, images=images) for part in ("train", "val")))
    if split not in _FILE_ENDINGS:
        raise unknown_name("ACDC split", split, [*_FILE_ENDINGS, "trainval"])
    root, ending = datasets_root(), _FILE_ENDINGS[split]
    names = (f"{condition}/instancesonly_{condition}_{ending}.json", f"instancesonly_{ending}.json")
    patterns = [f"{parent}/gt_detection/{name}" for name in names for parent in _PARENTS]
    path = require(root, patterns, f"ACDC labels for {condition} {split}", _TREE)
    folders = [f"{parent}/rgb_anon" for parent in _PARENTS]
    images = images or require(root, folders, "ACDC images", _TREE, holding=f"{condition}/{split}/*")
    # Always filtered, as the published file for rain's train split holds all four conditions.
    return coco.read(path, read_json(path), images, prefix=f"{condition}/")


def _pooled(train: Dataset, val: Dataset) -> Dataset:
    if (train.class_names, train.category_ids) != (val.class_names, val.category_ids):
        raise UserError(f"{train.name}.json and {val.name}.json differ in their categories. Restore them.")
    records = train.records + val.records
    if len({record["image_id"] for record in records}) < len(records):  # each file numbers its own
        records = [
            record | {"image_id": f"{split}/{record['image_id']}"}
            for split, dataset in (("train", train), ("val", val))
            for record in dataset.records
        ]
    return replace(val, records=records, problems=train.problems + val.problems)


def prefix_of(path: Path) -> str:
    """How the names of the images that a label file is meant for start; empty unless it names a condition."""
    name = path.name.lower()
    return next((f"{one}/" for one in CONDITIONS if name.startswith(f"instancesonly_{one}_")), "")
