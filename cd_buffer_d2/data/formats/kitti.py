"""KITTI's 2D object labels: a text file for each image, a line for each object."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from ...errors import UserError, unknown_name
from ..dataset import Dataset, Extent, Id
from ..depth import KITTI_CROP
from ..folders import datasets_root, files_by_stem, find, find_all, require
from ..images import UnreadableImage, image_size, size_text, unread_images
from ..parsing import number, read_lines
from ..samples import Label, Sample, assemble, categories_of, class_key
from .pairing import images_by_stem, images_of, read_split_list, unlabelled_images

CATEGORIES: Mapping[Id, str] = dict(
    enumerate(("Car", "Van", "Truck", "Pedestrian", "Person_sitting", "Cyclist", "Tram", "Misc"))
)
LABEL_FOLDERS = ("training/label_2", "*/training/label_2", "training/label_02", "label_2", "label_02")
_IMAGE_FOLDERS = (*(folder.replace("label", "image") for folder in LABEL_FOLDERS), "images")
_SEEDED_SPLITS = ("seeded_train", "seeded_val")
_EDGES = ("left", "top", "right", "bottom")
_TRUNCATION = re.compile(r"[-+.,\de]+|true|false|nan", re.IGNORECASE)
_NUMBERS_START = re.compile(r"-?(0(\.\d*)?|1(\.0*)?) (-1|[0-3]) ")  # truncation and occlusion, in range
_NUMBERS_IN_NAME = re.compile(r"^\d+ -?\d+ | -?[\d.]+ -?[\d.]+$")  # tracking labels, or too many fields
_TREE = """\
  kitti/
    training/image_2/000000.png ...
    training/label_2/000000.txt ...
    ImageSets/{train,val}.txt"""


def read_official(*, split: str, images: Path | None = None) -> Dataset:
    root = require(datasets_root(), ["kitti"], "KITTI folder", _TREE)
    # Weather KITTI may have been unpacked into subfolders of the clear images.
    samples, problems = _read_samples(root, split, images, nested=False, never_clear=KITTI_CROP)
    return assemble(root, samples, CATEGORIES, problems)


def read(root: Path, *, split: str | None = None, images: Path | None = None) -> Dataset:
    """Anyone's data in KITTI's format, which may have classes of its own."""
    samples, problems = _read_samples(root, split, images, nested=True)
    return assemble(root, samples, categories_of(samples, CATEGORIES), problems)


def _read_samples(
    root: Path, split: str | None, given: Path | None, nested: bool, never_clear: Extent | None = None
) -> tuple[list[Sample], list[str]]:
    label_files = files_by_stem(require(root, [*LABEL_FOLDERS, "labels"], "KITTI labels", _TREE), [".txt"])
    image_folder = given or require(root, _IMAGE_FOLDERS, "KITTI images", _TREE)
    images = images_by_stem(image_folder, nested)
    paired = images_of(label_files, images)
    stems = list(label_files) if split is None else _split(root, split, label_files)
    numbered = len({int(stem) for stem in label_files if stem.isdecimal()}) == len(label_files)
    samples = [
        Sample(
            paired.get(stem, image_folder / f"{stem}.png"),
            int(stem) if numbered else stem,
            [_parse_label(line, where) for where, line in read_lines(label_files[stem], _is_label)],
        )
        for stem in stems
    ]
    if given:
        _require_clear_sizes(root, given, samples, never_clear)
    unread = unread_images(image_folder) if nested else []
    return samples, unlabelled_images(images.values(), set(paired.values())) + unread


def _require_clear_sizes(root: Path, images: Path, samples: list[Sample], never_clear: Extent | None) -> None:
    """Labels state no size, so only the clear images show that others were cropped or resized.

    `never_clear` is a size that is known to be wrong even where the clear image is absent.
    """
    folder = find(root, _IMAGE_FOLDERS)
    stems = [sample.image.relative_to(images).with_suffix("").as_posix() for sample in samples]
    clear_images = images_of(stems, images_by_stem(folder)) if folder else {}
    for stem, sample in zip(stems, samples, strict=True):
        size, clear = size_if_readable(sample.image), size_if_readable(clear_images.get(stem))
        if size and (size != clear if clear else size == never_clear):
            raise UserError(
                f"{sample.image} is {size_text(size)}, not the size of the clear image that its boxes are "
                "for. Give +images= a folder of full-size images, or for Weather KITTI use a "
                "weather_kitti_* name, such as weather_kitti_fog_30m, which shifts the boxes."
            )


def size_if_readable(image: Path | None) -> Extent | None:
    try:
        return image_size(image) if image else None
    except UnreadableImage:  # reported when its dataset is assembled, or its frame is read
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
    words = _words_in_name(fields)
    if words is None:
        raise UserError(
            f"{where}: a KITTI label has 15 fields separated by spaces (class, truncation, occlusion, "
            f"angle, left, top, right, bottom and seven in 3D), but this has {len(fields)}."
        )
    name = " ".join(fields[:words])
    box = [number(text, edge, where) for edge, text in zip(_EDGES, fields[words + 3 :], strict=False)]
    return Label(None if class_key(name) == "dontcare" else name, box, where)


def _is_label(line: str) -> bool:
    """Whether a line that starts like a comment has the numbers of a label."""
    fields = line.split()
    return len(fields) >= 15 and _NUMBERS_START.match(" ".join(fields[_words_in_name(fields) :])) is not None


def _words_in_name(fields: list[str]) -> int | None:
    """A name, which may have spaces and digits, is followed by 14 numbers, or by 15 with a score."""
    for words in (len(fields) - 15, len(fields) - 14):
        fits = words > 0 and _NUMBERS_START.match(" ".join(fields[words:]))
        if fits and not _NUMBERS_IN_NAME.search(" ".join(fields[:words])):
            return words
    return 1 if len(fields) in (15, 16) and _TRUNCATION.fullmatch(fields[1]) else None
