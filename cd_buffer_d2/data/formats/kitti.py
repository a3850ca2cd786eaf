"""KITTI's 2D object labels: a text file for each image, a line for each object."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from ...errors import UserError, unknown_name
from ..dataset import Dataset, Id, Size
from ..depth import KITTI_CROP
from ..folders import datasets_root, files_by_stem, find, find_all, require
from ..images import UnreadableImage, image_size, size_text
from ..parsing import number, read_lines
from ..samples import Label, Sample, assemble, categories_of, class_key
from .pairing import images_by_stem, read_split_list, unlabelled_images

CATEGORIES: Mapping[Id, str] = dict(
    enumerate(("Car", "Van", "Truck", "Pedestrian", "Person_sitting", "Cyclist", "Tram", "Misc"))
)
LABEL_FOLDERS = ("training/label_2", "*/training/label_2", "training/label_02", "label_2", "label_02")
_IMAGE_FOLDERS = (*(folder.replace("label", "image") for folder in LABEL_FOLDERS), "images")
_SEEDED_SPLITS = ("seeded_train", "seeded_val")
_EDGES = ("left", "top", "right", "bottom")
_TREE = """\
  kitti/
    training/image_2/000000.png ...
    training/label_2/000000.txt ...
    ImageSets/{train,val}.txt"""


def read_official(*, split: str, images: Path | None = None) -> Dataset:
    root = require(datasets_root(), ["kitti"], "KITTI folder", _TREE)
    samples, problems = _read_samples(root, split, images)
    if images:
        _require_clear_sizes(root, samples, never_clear=KITTI_CROP)
    return assemble(root, samples, CATEGORIES, problems)


def read(root: Path, *, split: str | None = None, images: Path | None = None) -> Dataset:
    """Anyone's data in KITTI's format, which may have classes of its own."""
    samples, problems = _read_samples(root, split, images)
    if images:
        _require_clear_sizes(root, samples)
    return assemble(root, samples, categories_of(samples, CATEGORIES), problems)


def _read_samples(root: Path, split: str | None, image_folder: Path | None) -> tuple[list[Sample], list[str]]:
    label_files = files_by_stem(require(root, [*LABEL_FOLDERS, "labels"], "KITTI labels", _TREE), [".txt"])
    image_folder = image_folder or require(root, _IMAGE_FOLDERS, "KITTI images", _TREE)
    images = images_by_stem(image_folder)
    stems = list(label_files) if split is None else _split(root, split, label_files)
    numbered = len({int(stem) for stem in label_files if stem.isdecimal()}) == len(label_files)
    samples = [
        Sample(
            images.get(stem, image_folder / f"{stem}.png"),
            int(stem) if numbered else stem,
            [_parse_label(line, where) for where, line in read_lines(label_files[stem])],
        )
        for stem in stems
    ]
    return samples, unlabelled_images(images, label_files)


def _require_clear_sizes(root: Path, samples: list[Sample], never_clear: Size | None = None) -> None:
    """Labels state no size, so only the clear images show that others were cropped or resized.

    `never_clear` is a size that is known to be wrong even where the clear image is absent.
    """
    folder = find(root, _IMAGE_FOLDERS)
    clear_images = images_by_stem(folder) if folder else {}
    for sample in samples:
        size, clear = _size_if_readable(sample.image), _size_if_readable(clear_images.get(sample.image.stem))
        if size and (size != clear if clear else size == never_clear):
            raise UserError(
                f"{sample.image} is {size_text(size)}, not the size of the clear image that its boxes are "
                "for. Give +images= a folder of full-size images, or for Weather KITTI use a "
                "weather_kitti_* name, such as weather_kitti_fog_30m, which shifts the boxes."
            )


def _size_if_readable(image: Path | None) -> Size | None:
    try:
        return image_size(image) if image else None
    except UnreadableImage:  # reported when the dataset that uses it is assembled
        return None


def _split(root: Path, split: str, label_files: Mapping[str, Path]) -> list[str]:
    if split in _SEEDED_SPLITS:
        shuffled = sorted(label_files, key=lambda stem: hashlib.sha256(ascii(stem).encode()).digest())
        return sorted(shuffled[_SEEDED_SPLITS.index(split) :: 2])
    lists = {path.stem: path for path in find_all(root, ["*.txt", "*/ImageSets/*.txt", "ImageSets/*.txt"])}
    if split in lists:
        return read_split_list(lists[split], label_files)
    if split not in ("train", "val"):
        raise unknown_name("KITTI split", split, [*lists, *_SEEDED_SPLITS])
    raise UserError(
        f"There is no {root / 'ImageSets' / split}.txt: KITTI's download has no split lists. Take the common "
        "3712/3769 split from https://github.com/open-mmlab/OpenPCDet/tree/master/data/kitti/ImageSets, or "
        f"add +split=seeded_{split} for a fixed random half, whose scores are not comparable with "
        "published ones."
    )


def _parse_label(line: str, where: str) -> Label:
    fields = line.split()
    if len(fields) not in (15, 16):  # result files add a score
        raise UserError(
            f"{where}: a KITTI label has 15 fields separated by spaces (class, truncation, occlusion, "
            f"angle, left, top, right, bottom and seven in 3D), but this has {len(fields)}."
        )
    box = [number(text, edge, where) for edge, text in zip(_EDGES, fields[4:8], strict=True)]
    return Label(None if class_key(fields[0]) == "dontcare" else fields[0], box, where)
