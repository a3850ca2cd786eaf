"""How far away each pixel is: from a map where one is given, else from a flat street."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import UserError
from .dataset import Dataset, Size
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
def flat_street(size: Size) -> np.ndarray:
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


def attach_maps(dataset: Dataset, kind: str, folder: Path) -> Dataset:
    """Give each record the PNG of its image's name, from `folder` or one of its subfolders."""
    maps = {_scene_name(path): path for path in find_all(folder, ["*/*.png", "*.png"])}
    records = []
    for record in dataset.records:
        name = _scene_name(Path(record["file_name"]))
        if name not in maps:
            raise UserError(f"{folder} has no {kind} map {name}.png for {record['file_name']}.")
        records.append({**record, "depth_map": (kind, str(maps[name]))})
    return replace(dataset, records=records)


def read_depth(kind: str, path: str, size: Size) -> np.ndarray:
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


def _scene_name(path: Path) -> str:
    return path.stem.removesuffix("_leftImg8bit").removesuffix("_disparity")
