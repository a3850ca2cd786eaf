"""Cityscapes and Foggy Cityscapes, with boxes measured on gtFine's instance masks."""

import hashlib
import json
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from ...errors import UserError, unknown_name
from ...storage.files import cache_folder, write_json
from ..dataset import Dataset, Id
from ..folders import datasets_root, missing_dataset, require, walk_files
from ..images import UnreadableImage, image_size, read_value_map
from ..samples import Label, Sample, assemble
from .pairing import Finder, missing_images, unlabelled_images

CATEGORIES: Mapping[Id, str] = {
    24: "person",
    25: "rider",
    26: "car",
    27: "truck",
    28: "bus",
    31: "train",
    32: "motorcycle",
    33: "bicycle",
}
FOG_DENSITIES = ("0.005", "0.01", "0.02")
LABEL_FOLDERS = ("gtFine", "*/gtFine")
_CLEAR_FOLDERS = ("leftImg8bit", "*/leftImg8bit")
_FOGGY_FOLDERS = (
    "*cityscapes*/leftImg8bit_foggy",
    "*cityscapes*/*/leftImg8bit_foggy",
    "cityscapes_foggy/leftImg8bit",
    "foggy_cityscapes/leftImg8bit",
)
_MASK_SUFFIX = "_gtFine_instanceIds.png"
_CACHE_VERSION = 1
_TREE = """\
  cityscapes/
    gtFine/{train,val}/<city>/*_gtFine_instanceIds.png
    leftImg8bit/{train,val}/<city>/*_leftImg8bit.png
    leftImg8bit_foggy/{train,val}/<city>/*_leftImg8bit_foggy_beta_0.02.png   (Foggy Cityscapes)"""

_Instance = tuple[int, bool, list[int]]  # label id, is a group, box

logger = logging.getLogger(__name__)


def read(root: Path, *, split: str = "val", images: Path | None = None) -> Dataset:
    images = images or require(root, _CLEAR_FOLDERS, "Cityscapes images", _TREE, holding=f"{split}/*")
    return _read(root, split, images, "_leftImg8bit.png")


def read_clear(*, split: str, images: Path | None = None) -> Dataset:
    return read(_official_root(), split=split, images=images)


def read_foggy(density: str, *, split: str = "val", images: Path | None = None) -> Dataset:
    """One folder holds all three densities, told apart by the end of the file name."""
    suffix, what = f"_leftImg8bit_foggy_beta_{density}.png", "Foggy Cityscapes images"
    images = images or require(datasets_root(), _FOGGY_FOLDERS, what, _TREE, holding=f"{split}/*/*{suffix}")
    return _read(_official_root(), split, images, suffix)


def read_all_densities(*, split: str = "val", images: Path | None = None) -> Dataset:
    """Scene by scene, as the files sort, so that +half does not put a scene in both halves."""
    parts = [read_foggy(density, split=split, images=images) for density in FOG_DENSITIES]
    records = [
        record | {"image_id": f"{record['image_id']}_beta_{density}"}
        for scene in zip(*(part.records for part in parts), strict=True)
        for density, record in zip(FOG_DENSITIES, scene, strict=True)
    ]
    return replace(parts[0], records=records, problems=sum((part.problems for part in parts), ()))


def _official_root() -> Path:
    return require(datasets_root(), ["cityscapes"], "Cityscapes folder", _TREE)


def _read(root: Path, split: str, images: Path, image_suffix: str) -> Dataset:
    if split not in ("train", "val"):  # the test labels are withheld
        raise unknown_name("Cityscapes split", split, ("train", "val"))
    labels = require(root, LABEL_FOLDERS, "Cityscapes labels", _TREE, holding=f"{split}/*") / split
    masks = _files_ending(labels, _MASK_SUFFIX)
    if not masks:
        raise missing_dataset(labels, "instance masks", _TREE)
    names = [f"{mask.relative_to(labels).as_posix()[: -len(_MASK_SUFFIX)]}{image_suffix}" for mask in masks]
    files = Finder().paths(images / split, names)
    if not any(file.is_file() for file in files):
        raise missing_dataset(images / split, f"*{image_suffix} images", _TREE)
    samples = []
    for file, mask, instances in zip(files, masks, _cached_instances(masks), strict=True):
        found = [Label(CATEGORIES[label_id], box, str(mask), group) for label_id, group, box in instances]
        size = image_size(mask)  # the boxes fit no other
        samples.append(Sample(file, mask.name[: -len(_MASK_SUFFIX)], found, size))
    unlabelled = unlabelled_images(_files_ending(images / split, image_suffix), set(files))
    return assemble(labels, samples, CATEGORIES, missing_images(files) + unlabelled)


def _files_ending(folder: Path, ending: str) -> list[Path]:
    files = walk_files(folder, [".png"]) if folder.is_dir() else []
    return sorted(path for path in files if path.name.lower().endswith(ending.lower()))


def _cached_instances(masks: list[Path]) -> list[list[_Instance]]:
    """Measuring takes minutes. The cache is named after the masks' state, so it is never stale."""
    state = [(str(mask.absolute()), mask.stat().st_size, mask.stat().st_mtime_ns) for mask in masks]
    fingerprint = hashlib.sha256(ascii((_CACHE_VERSION, state)).encode()).hexdigest()[:24]
    cache = cache_folder() / f"cityscapes-{fingerprint}.json"
    try:
        return json.loads(cache.read_bytes())
    except (OSError, ValueError):
        logger.info("Measuring the boxes of %d Cityscapes masks, to be kept in %s", len(masks), cache)
    with ThreadPoolExecutor() as pool:
        instances = list(pool.map(_measure_instances, masks))
    try:
        write_json(cache, instances)
    except OSError as error:
        logger.warning(
            "Cannot keep the Cityscapes boxes in %s: %s. Set XDG_CACHE_HOME.", cache, error.strerror
        )
    return instances


def _measure_instances(mask: Path) -> list[_Instance]:
    """A pixel holds label id * 1000 + instance number, or the bare label id in an undivided group."""
    try:
        values = read_value_map(mask)
    except UnreadableImage as error:  # lost labels must stop the run, unlike a lost photograph
        raise UserError(f"{error} Unpack gtFine again.") from error
    instances = []
    for value in np.flatnonzero(np.bincount(values.ravel())).tolist():
        is_group = value < 1000
        label_id = value if is_group else value // 1000
        if label_id not in CATEGORIES:
            continue
        pixels = (values == value).astype(np.uint8)
        if is_group:  # all groups of a class share one value, and one box would span the gaps between them
            extents = cv2.connectedComponentsWithStats(pixels)[2][1:, :4].tolist()
        else:
            extents = [cv2.boundingRect(pixels)]
        instances += [(label_id, is_group, [x, y, x + width, y + height]) for x, y, width, height in extents]
    return instances
