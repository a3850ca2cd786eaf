"""YOLO: a text file for each image, with boxes as fractions of its size."""

import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from ...errors import UserError
from ..dataset import Dataset
from ..folders import find, walk_files
from ..images import IMAGE_SUFFIXES, list_images, unread_images
from ..parsing import number, read_lines
from ..samples import Label, Sample, assemble
from .pairing import Finder, match_names
from .splits import is_split_name
from .yolo_project import Project, listed_images, read_project

_LARGEST_FRACTION = 1.5  # boxes overhang a little, but pixel coordinates are far larger
_OTHER_TEXTS = re.compile(r"classes$|readme|licen[cs]e", re.IGNORECASE)


def read(path: Path, *, split: str | None = None) -> Dataset:
    project = read_project(path, split)
    problems, images = list(project.problems), []
    for source in project.sources:
        if source.is_dir():
            images += list_images(source, nested=True)
            problems += unread_images(source)
        else:
            images += listed_images(source, project.bases)
    folders = {*filter(Path.is_dir, project.sources), *(image.parent for image in images)}
    label_files, strays = _pair(images, folders)
    if images and label_files.keys().isdisjoint(images):
        found = f" It has {strays[0].name}, which no image is named after." if strays else ""
        raise UserError(
            f"{_label_folder(images[0].parent)} has no label files, such as {images[0].stem}.txt.{found}"
        )
    problems += [f"{stray} has no image and is left out." for stray in strays if stray not in project.sources]

    common = os.path.commonpath([image.parent for image in images] or [path])
    samples = {}
    for image in images:
        image_id = image.relative_to(common).with_suffix("").as_posix()
        if image_id in samples:
            raise UserError(f"{image} shares its name, and so its labels, with another image. Remove one.")
        lines = read_lines(label_files[image]) if image in label_files else ()  # no file means no objects
        samples[image_id] = Sample(image, image_id, [_label(line, project, where) for where, line in lines])
    return assemble(path, list(samples.values()), project.categories, problems, fractional_boxes=True)


def _pair(images: list[Path], folders: set[Path]) -> tuple[dict[Path, Path], list[Path]]:
    """Each image's label file, and the label files that have no image, not even in another split."""
    label_folder = cache(_label_folder)
    texts = {str(path.with_suffix("")): path for path in _files(map(label_folder, folders), [".txt"])}
    expected = {
        image: str(label_folder(image.parent) / image.stem)
        for image in (*images, *_files(folders, IMAGE_SUFFIXES))
    }
    matches = match_names(expected.values(), texts)
    label_files = {image: texts[matches[name]] for image, name in expected.items() if name in matches}
    unused = sorted(set(texts.values()) - set(label_files.values()))
    strays = [path for path in unused if not _OTHER_TEXTS.match(path.stem) and not is_split_name(path.stem)]
    return label_files, strays


def _files(folders: Iterable[Path], suffixes: Iterable[str]) -> list[Path]:
    existing = set(filter(os.path.isdir, folders))
    outermost = sorted(folder for folder in existing if existing.isdisjoint(folder.parents))
    return [path for folder in outermost for path in walk_files(folder, tuple(suffixes))]


def _label_folder(image_folder: Path) -> Path:
    """The same path with its last "images" changed to "labels" if that exists, else the image folder."""
    for parent in (image_folder, *image_folder.parents):
        if parent.name.lower() == "images":
            if labels := find(parent.parent, ["labels"]):
                (twin,) = Finder().respell([labels / image_folder.relative_to(parent)])
                return twin if os.path.isdir(twin) else image_folder
            break
    return image_folder


def _label(line: str, project: Project, where: str) -> Label:
    fields, categories = _outline(line.split(), project.keypoint_fields, where), project.categories
    class_number, *values = (number(field, "each field", where) for field in fields)
    if class_number not in categories:
        raise UserError(
            f"{where}: class {fields[0]} has no name; {len(categories)} are named, counting from 0."
        )
    if max(map(abs, values)) > _LARGEST_FRACTION:
        raise UserError(
            f"{where}: YOLO coordinates are fractions from 0 to 1. Divide them by the image's size, "
            "or give 'kpt_shape' in data.yaml if the line has keypoints."
        )
    if len(values) > 4:
        box = min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])
    else:
        x, y, width, height = values
        box = x - width / 2, y - height / 2, x + width / 2, y + height / 2
    return Label(categories[int(class_number)], box, where)


def _outline(fields: list[str], keypoint_fields: int, where: str) -> list[str]:
    """The class and its box or polygon, without keypoints or the track number that CVAT appends."""
    extra = len(fields) - 5
    if extra in (0, keypoint_fields) or (extra == keypoint_fields + 1 and fields[-1].isdecimal()):
        return fields[:5]
    if not keypoint_fields and extra > 0 and extra % 2 == 0:
        return fields
    rest = (
        f"and the {keypoint_fields} numbers of 'kpt_shape'"
        if keypoint_fields
        else "or a class and a polygon (keypoints need 'kpt_shape' in data.yaml)"
    )
    raise UserError(
        f"{where}: a YOLO label is 'class centre_x centre_y width height' {rest}, "
        f"separated by spaces, but this has {len(fields)} fields."
    )
