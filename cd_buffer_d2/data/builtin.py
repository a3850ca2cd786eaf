"""The datasets that are known by name."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from . import scenes
from .classes import EVERY_OTHER_CLASS, IGNORE, match_classes
from .dataset import Dataset
from .depth import KITTI_CROP
from .formats import acdc, cityscapes, kitti, weather_kitti
from .frames import with_operations

_SLIM_CLASSES = ("Car", "Pedestrian", "Cyclist")
_SLIM_MAPPING = (("Van", "Car"), ("Person_sitting", "Pedestrian"), (EVERY_OTHER_CLASS, IGNORE))
_SLIM_OPERATIONS = (("crop", KITTI_CROP), ("resize", (608, 176)))


class Builtin(NamedTuple):
    read: Callable[..., Dataset]
    class_names: Iterable[str]


def find_builtin(name: str) -> Builtin | None:
    """Weather KITTI answers to any level, as the levels on disk may differ from the usual ones."""
    if match := re.fullmatch(r"weather_kitti_(fog(?=_\d+m$)|rain(?=_\d+mm$))_(\w+)", name):
        return _weather_kitti(*match.groups())
    return BUILTINS.get(name)


def _read_kitti_slim(*, split: str) -> Dataset:
    dataset = match_classes(kitti.read_official(split=split), _SLIM_CLASSES, _SLIM_MAPPING)
    return with_operations(dataset, _SLIM_OPERATIONS)


def _weather_kitti(condition: str, level: str) -> Builtin:
    return Builtin(partial(weather_kitti.read, condition, level), kitti.CATEGORIES.values())


def _builtins() -> dict[str, Builtin]:
    street_classes = cityscapes.CATEGORIES.values()
    builtins: dict[str, Builtin] = {}
    for split in ("train", "val"):
        builtins |= {
            f"kitti_{split}": Builtin(partial(kitti.read_official, split=split), kitti.CATEGORIES.values()),
            f"kitti_slim_{split}": Builtin(partial(_read_kitti_slim, split=split), _SLIM_CLASSES),
            f"cityscapes_boxes_{split}": Builtin(partial(cityscapes.read_clear, split=split), street_classes),
            f"scenes_{split}": Builtin(partial(scenes.scenes, split), scenes.CLASSES),
        }
    for condition, levels in weather_kitti.LEVELS.items():
        for level in levels:
            builtins[f"weather_kitti_{condition}_{level}"] = _weather_kitti(condition, level)
    for density in cityscapes.FOG_DENSITIES:
        builtins[f"foggy_cityscapes_{density}"] = Builtin(
            partial(cityscapes.read_foggy, density), street_classes
        )
    builtins["foggy_cityscapes_all"] = Builtin(cityscapes.read_all_densities, street_classes)
    for condition in acdc.CONDITIONS:
        builtins[f"acdc_{condition}"] = Builtin(partial(acdc.read, condition), street_classes)
    return builtins


BUILTINS = _builtins()
