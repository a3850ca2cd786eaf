"""Telling the format of a file or folder."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...errors import UserError, unknown_name
from ..dataset import Dataset
from ..folders import find, find_all, list_files
from ..images import IMAGE_SUFFIXES, list_images
from ..parsing import read_json, read_lines
from ..samples import Sample, assemble
from . import acdc, cityscapes, coco, kitti, scalabel, voc, yolo

_JSON_FILES = ("*.json", "annotations/*.json", "labels/*.json", "labels/det_20/*.json")


def reader_for(path: Path, format_name: str | None) -> Callable[..., Dataset]:
    format_name = format_name or (_folder_format(path) if path.is_dir() else _file_format(path))
    if format_name not in _READERS:
        raise unknown_name("format", format_name, _READERS)
    return partial(_READERS[format_name], path)


def _file_format(path: Path) -> str:
    if path.suffix.lower() == ".json":
        return "json"
    if path.suffix.lower() in yolo.YAML_SUFFIXES:
        return "yolo"
    raise UserError(
        f"{path} is not a dataset. Give a JSON file (COCO, BDD100K, SHIFT), a YOLO YAML file, "
        "or the folder of a dataset or of plain images. Archives must be unpacked."
    )


def _folder_format(root: Path) -> str:
    marks = {"kitti": kitti.LABEL_FOLDERS, "cityscapes": cityscapes.LABEL_FOLDERS, "voc": voc.LABEL_FILES}
    for format_name, patterns in marks.items():
        if find(root, patterns):
            return format_name
    if _labels_start_with_a_name(root):
        return "kitti"
    if find(root, yolo.NAME_FILES):
        return "yolo"
    if find(root, _JSON_FILES):
        return "json"
    if find(root, voc.LABELS_AMONG_IMAGES):  # late, as they may be left over from a conversion
        return "voc"
    has_text_labels = any(map(_has_text_labels, [root, *find_all(root, ["images"])]))
    return "yolo" if has_text_labels or find(root, ["labels", "*/labels"]) else "images"


def _has_text_labels(folder: Path) -> bool:
    """Text files named after the images are labels too, and must not be passed over in silence."""
    text_stems = {path.stem for path in list_files(folder, [".txt"])}
    return any(image.stem in text_stems for image in list_files(folder, IMAGE_SUFFIXES))


def _labels_start_with_a_name(root: Path) -> bool:
    """KITTI and YOLO both use labels/*.txt, but a YOLO line starts with a number."""
    files = (path for path in find_all(root, ["labels/*.txt"]) if path.name.lower() != "classes.txt")
    return next((line[0].isalpha() for path in files for _, line in read_lines(path)), False)


def _read_json(
    path: Path,
    *,
    split: str | None = None,
    images: Path | None = None,
    weather: str | None = None,
    timeofday: str | None = None,
) -> Dataset:
    if path.is_dir():
        path = _only_json(path, split)
    elif split:
        raise UserError(f"{path} is one split already. Remove +split={split}.")
    content = read_json(path)
    filters = {key: value for key, value in (("weather", weather), ("timeofday", timeofday)) if value}
    if isinstance(content, dict) and "images" in content:
        if filters:
            raise UserError(f"{path} is COCO JSON, which has no weather or time of day to filter by.")
        return coco.read(path, content, images, acdc.prefix_of(path))
    is_frame_list = (
        isinstance(content, list) and content and isinstance(content[0], dict) and "name" in content[0]
    )
    if is_frame_list or (isinstance(content, dict) and "frames" in content):
        return scalabel.read(path, content, images, filters)
    raise UserError(
        f"{path} is neither COCO JSON (an object with 'images') nor BDD100K or SHIFT labels (a list of "
        "frames). To use a folder's images without labels, add +format=images to the folder's path."
    )


def _only_json(root: Path, split: str | None) -> Path:
    files = find_all(root, _JSON_FILES)
    chosen = [
        path
        for path in files
        if split is None or re.search(rf"(?<![a-z]){re.escape(split)}(?![a-z])", path.stem)
    ]
    if len(chosen) != 1:
        listed = ", ".join(str(path.relative_to(root)) for path in files[:8]) or "none"
        raise UserError(
            f"Cannot tell which JSON file of {root} to read ({listed}). Give the file's path, or add "
            "+format=images to use the images without labels."
        )
    return chosen[0]


def _read_images(root: Path) -> Dataset:
    images = list_images(find(root, ["images"]) or root)
    return assemble(root, [Sample(image, image.name, []) for image in images], categories={})


_READERS: dict[str, Callable[..., Dataset]] = {
    "json": _read_json,
    "voc": voc.read,
    "yolo": yolo.read,
    "kitti": kitti.read,
    "cityscapes": cityscapes.read,
    "images": _read_images,
}
