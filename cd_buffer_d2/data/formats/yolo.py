"""YOLO: a text file for each image, with boxes as fractions of its size."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import UserError, unknown_name
from ..dataset import Dataset, Id
from ..folders import files_by_stem, find, find_all
from ..images import list_images
from ..parsing import member, number, read_lines, read_yaml
from ..samples import Label, Sample, assemble

NAME_FILES = (
    "data.y*ml",
    "dataset.y*ml",
    "classes.txt",
    "labels/classes.txt",
    "images/classes.txt",
    "*.names",
)
YAML_SUFFIXES = (".yaml", ".yml")
_SPLITS = ("train", "val", "valid", "test")
_LARGEST_FRACTION = 1.5  # boxes overhang a little, but pixel coordinates are far larger


def read(path: Path, *, split: str | None = None) -> Dataset:
    """`path` is a dataset's YAML file, or its folder. Where there are splits, the default is val."""
    names_file = path if path.is_file() else find(path, NAME_FILES)
    if names_file is None:
        raise UserError(f"{path} names no YOLO classes. Add a classes.txt with one name on each line.")
    root = path if path.is_dir() else path.parent
    if names_file.suffix.lower() in YAML_SUFFIXES:
        settings = read_yaml(names_file)
        categories = _yaml_names(settings, str(names_file))
    else:
        settings, categories = {}, dict(enumerate(line for _, line in read_lines(names_file)))
    images = [
        image for source in _sources(root, settings, split, str(names_file)) for image in _images(source)
    ]

    label_files_in = cache(lambda folder: files_by_stem(_label_folder(folder), [".txt"]))
    label_files = [label_files_in(image.parent).get(image.stem) for image in images]
    if images and not any(label_files):
        raise UserError(
            f"{_label_folder(images[0].parent)} has no label files, such as {images[0].stem}.txt."
        )
    common = os.path.commonpath([image.parent for image in images] or [root])
    samples = {}
    for image, label_file in zip(images, label_files, strict=True):
        image_id = image.relative_to(common).with_suffix("").as_posix()
        if image_id in samples:
            raise UserError(f"{image} shares its name, and so its labels, with another image. Remove one.")
        lines = read_lines(label_file) if label_file else ()  # no file means no objects
        samples[image_id] = Sample(
            image, image_id, [_label(line, categories, where) for where, line in lines]
        )
    return assemble(path, list(samples.values()), categories, fractional_boxes=True)


def _yaml_names(settings: Any, where: str) -> dict[Id, str]:
    names = member(settings, "names", object, where)
    if isinstance(names, list):
        names = dict(enumerate(names))
    if not isinstance(names, dict) or not all(isinstance(name, str) for name in names.values()):
        raise UserError(f"{where}: 'names' must list the class names, or map numbers to them.")
    return dict(
        sorted((int(number(key, "a class number", where)), name.strip()) for key, name in names.items())
    )


def _sources(root: Path, settings: dict[str, Any], split: str | None, where: str) -> list[Path]:
    """The image folders or list files of the split."""
    folders = {path.parent.name: path for path in find_all(root, [f"{name}/images" for name in _SPLITS])}
    folders |= {path.name: path for path in find_all(root, [f"images/{name}" for name in _SPLITS])}
    declared = {name: settings[name] for name in _SPLITS if settings.get(name)}
    splits = declared or folders
    if not splits:
        if split:
            raise UserError(f"{root} has no splits. Remove +split={split}.")
        return [find(root, ["images", "obj_train_data"]) or root]
    split = split or ("valid" if "valid" in splits else "val")
    if split not in splits:
        raise UserError(f"{root}: {unknown_name('split', split, splits)} Name one with +split=.")
    if not declared:
        return [folders[split]]
    entries = declared[split] if isinstance(declared[split], list) else [declared[split]]
    bases = [root / member(settings, "path", str, where, required=False), root]
    return [_resolve(entry, bases, f"{where}, '{split}'") for entry in entries]


def _resolve(entry: Any, bases: list[Path], where: str) -> Path:
    if not isinstance(entry, str):
        raise UserError(f"{where}: expected a path, or a list of paths.")
    entry = entry.replace("\\", "/")
    # Roboflow writes ../train/images for a folder that lies beside the YAML file.
    for candidate in (base / form for base in bases for form in (entry.removeprefix("../"), entry)):
        if os.path.exists(candidate):
            return Path(os.path.normpath(candidate))
    raise UserError(f"{where}: there is no {bases[0] / entry}. Correct the path.")


def _images(source: Path) -> list[Path]:
    if source.is_dir():
        return list_images(source)
    return [Path(os.path.normpath(source.parent / line.replace("\\", "/"))) for _, line in read_lines(source)]


def _label_folder(image_folder: Path) -> Path:
    """The same path with its last "images" changed to "labels" if that exists, else the image folder."""
    for parent in (image_folder, *image_folder.parents):
        if parent.name.lower() == "images":
            labels = find(parent.parent, ["labels"])
            if labels and (labels / image_folder.relative_to(parent)).is_dir():
                return labels / image_folder.relative_to(parent)
            break
    return image_folder


def _label(line: str, categories: dict[Id, str], where: str) -> Label:
    fields = line.split()
    is_polygon = len(fields) >= 7 and len(fields) % 2 == 1
    if len(fields) != 5 and not is_polygon:
        raise UserError(
            f"{where}: a YOLO label is 'class centre_x centre_y width height' or a class and a polygon, "
            f"separated by spaces, but this has {len(fields)} fields."
        )
    class_number, *values = (number(field, "each field", where) for field in fields)
    if class_number not in categories:
        raise UserError(
            f"{where}: class {fields[0]} has no name; {len(categories)} are named, counting from 0."
        )
    if max(map(abs, values)) > _LARGEST_FRACTION:
        raise UserError(
            f"{where}: YOLO coordinates are fractions from 0 to 1. Divide them by the image's size."
        )
    if is_polygon:
        box = min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])
    else:
        x, y, width, height = values
        box = x - width / 2, y - height / 2, x + width / 2, y + height / 2
    return Label(categories[int(class_number)], box, where)
