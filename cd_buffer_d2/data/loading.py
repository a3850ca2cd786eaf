"""From a dataset spec to a dataset."""

import os
from dataclasses import replace
from pathlib import Path

from detectron2.data import DatasetCatalog

from .classes import match_classes
from .dataset import Dataset
from .formats import kitti
from .geometry import crop_record, resize_record

NAMES = ("kitti_train", "kitti_val", "kitti_slim_train", "kitti_slim_val")


def load_dataset(spec: str) -> Dataset:
    name, *options = spec.split("+")
    dataset = kitti.read(Path(os.getenv("DETECTRON2_DATASETS", "datasets")) / "kitti", name.split("_")[-1])
    if "slim" in name:
        mapping = [("Van", "Car"), ("Person_sitting", "Pedestrian"), ("*", "ignore")]
        dataset = match_classes(dataset, ("Car", "Pedestrian", "Cyclist"), mapping)
        options = ["crop=1216x352", "resize=608x176", *options]
    records = dataset.records
    for option in options:
        key, value = option.split("=")
        if key == "limit":
            records = records[: int(value)]
            continue
        width, height = map(int, value.split("x"))
        move = {"crop": crop_record, "resize": resize_record}[key]
        records = [
            {
                **move(record, (width, height)),
                "operations": (*record.get("operations", ()), (key, (width, height))),
            }
            for record in records
        ]
    return replace(dataset, name=spec, records=records)


def register_datasets() -> None:
    for name in NAMES:
        if name not in DatasetCatalog:
            DatasetCatalog.register(name, lambda name=name: load_dataset(name).records)
