"""How far away each pixel is: from a map where one is given, else from a flat street."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import UserError
from .dataset import Extent, Record
from .folders import find_all
from .geometry import crop_pixels
from .images import UnreadableImage, read_value_map, size_of, size_text

MAP_KINDS = ("depth", "disparity")
KITTI_CROP = (1216, 352)

# The flat street runs between two walls, as KITTI's camera sees it in KITTI_CROP.
_FOCAL_LENGTH, _HORIZON_ROW, _CENTRE_COLUMN = 721, 162, 608  # pixels
_CAMERA_HEIGHT, _WALL_OFFSET, _STREET_LENGTH = 1.65, 8, 60  # metres

_CITYSCAPES_BASELINE_TIMES_FOCAL_LENGTH = 0.21 * 2262  # metres times pixels
_FARTHEST = 1000  # metres, for a disparity of zero


@lru_cache(maxsize=4)
def flat_street(size: Extent) -> np.ndarray:
    """(H, W) metres, the same street stretched to any image size."""
    columns, rows = (
        (np.arange(count) + 0.5) * full / count - 0.5 for count, full in zip(size, KITTI_CROP, strict=True)
    )
    with np.errstate(divide="ignore"):  # the horizon and the centre line are infinitely far
        road = _FOCAL_LENGTH * _CAMERA_HEIGHT / np.maximum(rows - _HORIZON_ROW, 0)
        walls = _FOCAL_LENGTH * _WALL_OFFSET / np.abs(columns - _CENTRE_COLUMN)
    depth = np.minimum(np.minimum.outer(road, walls), _STREET_LENGTH).astype(np.float32)
    depth.flags.writeable = False  # every caller shares it
    return depth


def attach_maps(records: list[Record], kind: str, folder: Path, among: list[Record]) -> list[Record]:
    """The `records`, each with the PNG of its image's name from `folder` or a subfolder.

    Where a name repeats, as from video to video, the map's folder must be named like the image's.
    The others that they are chosen `among` need no map, but still show that a name repeats.
    """
    maps = _by_name(find_all(folder, ["*/*.png", "*.png"]))
    images = _by_name(Path(record["file_name"]) for record in among)
    with_maps = []
    for record in records:
        image = Path(record["file_name"])
        name, longer_name = _names(image)
        if len(maps[name]) > 1 or len(images[name]) > 1:
            name = longer_name
        if not maps[name]:
            raise UserError(f"{folder} has no {kind} map {name}.png for {image}. Add it under that name.")
        if len(maps[name]) > 1 or len(images[name]) > 1:
            raise UserError(f"Several images or {kind} maps are named {name}, as is {image}. Rename them.")
        (path,) = maps[name]
        with_maps.append({**record, "depth_map": (kind, str(path))})
    return with_maps


def read_depth(kind: str, path: str, size: Extent) -> np.ndarray:
    """(H, W) metres for an image of `size`. The flat street fills what the map leaves unmeasured."""
    stored = read_value_map(path).astype(np.float32)
    if size_of(stored) == KITTI_CROP and size[0] >= KITTI_CROP[0] and size[1] >= KITTI_CROP[1]:
        centre, stored = stored, np.zeros(size[::-1], np.float32)  # Weather KITTI maps only the centre
        crop_pixels(stored, KITTI_CROP)[:] = centre
    if size_of(stored) != size:
        raise UnreadableImage(f"{path} is {size_text(size_of(stored))}, but its image is {size_text(size)}.")
    if kind == "depth":
        metres = stored / 256
    else:
        least = _CITYSCAPES_BASELINE_TIMES_FOCAL_LENGTH / _FARTHEST
        metres = _CITYSCAPES_BASELINE_TIMES_FOCAL_LENGTH / np.maximum((stored - 1) / 256, least)
    return np.where(stored > 0, metres, flat_street(size))


def _by_name(paths: Iterable[Path]) -> defaultdict[str, set[Path]]:
    found = defaultdict(set)
    for path in paths:
        for name in _names(path):
            found[name].add(path)
    return found


def _names(path: Path) -> tuple[str, str]:
    """The scene's name, without and with its folder."""
    name = path.stem.removesuffix("_leftImg8bit").removesuffix("_disparity")
    return name, f"{path.parent.name}/{name}"
