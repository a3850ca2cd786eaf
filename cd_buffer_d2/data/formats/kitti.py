"""KITTI's 2D object labels."""

from pathlib import Path

from ..dataset import Dataset, annotation, ignore_region
from ..images import image_size, list_images

CLASSES = ("Car", "Van", "Truck", "Pedestrian", "Person_sitting", "Cyclist", "Tram", "Misc")


def read(root: Path, split: str) -> Dataset:
    images = {path.stem: path for path in list_images(root / "training/image_2")}
    records = []
    for stem in (root / f"ImageSets/{split}.txt").read_text().split():
        annotations = []
        for line in (root / f"training/label_2/{stem}.txt").read_text().splitlines():
            fields = line.split()
            box = [float(field) for field in fields[4:8]]
            if fields[0] == "DontCare":
                annotations += ignore_region(box, len(CLASSES))
            else:
                annotations.append(annotation(box, CLASSES.index(fields[0])))
        width, height = image_size(images[stem])
        records.append(
            {
                "file_name": str(images[stem]),
                "image_id": int(stem),
                "width": width,
                "height": height,
                "annotations": annotations,
            }
        )
    return Dataset("kitti", records, CLASSES, tuple(range(len(CLASSES))))
