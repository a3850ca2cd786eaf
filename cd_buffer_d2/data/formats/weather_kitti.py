"""Weather KITTI (Halder et al. 2019): KITTI's labels on centre crops with fog or rain."""

from dataclasses import replace
from pathlib import Path

from ...errors import UserError
from ..dataset import Dataset, Record
from ..depth import KITTI_CROP
from ..folders import datasets_root, find, find_all, missing_dataset
from ..frames import TRANSMITTANCE, add_operation
from ..geometry import crop_record
from ..images import size_text
from . import kitti
from .pairing import images_by_stem

LEVELS = {
    "fog": ("30m", "40m", "50m", "75m", "150m", "375m", "750m"),
    "rain": ("1mm", "5mm", "17mm", "25mm", "50mm", "75mm", "100mm", "200mm"),
}
_PARENTS = (
    "weather_kitti/data_object/training/image_2",
    "*/weather_kitti/data_object/training/image_2",
    "kitti/weather_datasets/weather_kitti/data_object/training/image_2",
    "kitti/data_object/training/image_2",
    "kitti/training/image_2",
    "kitti",
)
_TREE = """\
  kitti/                                 (the clear images and their labels)
  weather_kitti/data_object/training/image_2/
    fog/30m/000000.png ...               (or fog_transmittance/30m/)
    rain/200mm/rainy_image/000000.png ..."""


def read(condition: str, level: str, *, split: str = "val") -> Dataset:
    root = datasets_root()
    # The last form is ActMAD's: fog/fog_30.
    forms = (f"{level}/rainy_image", level, f"{condition}_{level.rstrip('m')}")
    photographs = find(root, [f"{parent}/{condition}/{form}" for parent in _PARENTS for form in forms])
    folder = photographs or find(root, [f"{parent}/{condition}_transmittance/{level}" for parent in _PARENTS])
    if folder is None:
        present = {path.name for path in find_all(root, [f"{parent}/{condition}*/*m" for parent in _PARENTS])}
        note = f" (only {', '.join(sorted(present))})" if present else ""
        raise missing_dataset(root, f"Weather KITTI {condition} at {level}{note}", _TREE)

    clear = kitti.read_official(split=split)
    files = images_by_stem(folder, nested=False)
    stems = [Path(record["file_name"]).stem for record in clear.records]
    if files.keys().isdisjoint(stems):
        raise missing_dataset(folder, f"image of the {split} split", _TREE)
    convert = _from_photograph if photographs else _from_transmittance
    records = [
        convert(record, files.get(stem, folder / f"{stem}.png"))
        for stem, record in zip(stems, clear.records, strict=True)
    ]
    return replace(clear, records=records)


def _from_photograph(clear: Record, path: Path) -> Record:
    """The crop's offset depends on the size of the clear image, which varies."""
    size = kitti.size_if_readable(path) or KITTI_CROP
    if size not in (KITTI_CROP, (clear["width"], clear["height"])):
        raise UserError(
            f"{path} is {size_text(size)}: neither Weather KITTI's {size_text(KITTI_CROP)} crop nor the "
            "size of the clear image, so its boxes cannot be placed. Use the images as published."
        )
    return {**crop_record(clear, size), "file_name": str(path)}


def _from_transmittance(clear: Record, path: Path) -> Record:
    """The download has only transmittance maps, so the fog is composed as each frame is read."""
    return add_operation(add_operation(clear, ("crop", KITTI_CROP)), (TRANSMITTANCE, str(path)))
