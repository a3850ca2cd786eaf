"""Detectron2's lazy configs: Python files that describe the model as a tree of calls."""

from copy import deepcopy
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode, LazyConfig
from omegaconf import OmegaConf

from ..errors import UserError
from .limits import ALL_LIMIT_KEYS

# Stock keys, and where a lazy config may keep their values.
_PLACES = {
    "MODEL.ROI_HEADS.NUM_CLASSES": ("model.roi_heads.num_classes", "model.num_classes"),
    "MODEL.PIXEL_MEAN": ("model.pixel_mean",),
    "MODEL.PIXEL_STD": ("model.pixel_std",),
}
# The MODEL keys that count however the model is built.
ANY_MODELS_KEYS = (
    "MODEL.WEIGHTS",
    "MODEL.DEVICE",
    "MODEL.CLASS_NAMES",
    "MODEL.KEPT_CLASSES",
    "MODEL.ROI_HEADS.NUM_CLASSES",
    *ALL_LIMIT_KEYS,
)


def read_lazy(path: str | Path) -> Any:
    try:
        lazy = deepcopy(_run_once(Path(path).absolute(), Path(path).read_bytes()))
    except (SyntaxError, ImportError, AssertionError, OSError, RecursionError) as error:
        raise UserError(f"{path} is not a valid lazy config: {error}") from error
    if OmegaConf.select(lazy, "model._target_") is None:
        raise UserError(f"{path} defines no lazy `model`. If it builds one, give --model {path}:FUNCTION.")
    return lazy


def merge_lazy(cfg: CfgNode, path: Path) -> None:
    """Point `cfg` at the file, and take over the settings that lie outside its model."""
    lazy = read_lazy(path)

    def first(*keys: str, default: Any) -> Any:
        return next((value for key in keys if (value := OmegaConf.select(lazy, key)) is not None), default)

    model, inputs, mapper = cfg.MODEL, cfg.INPUT, "dataloader.test.mapper"
    model.LAZY_CONFIG = str(path)
    model.WEIGHTS = first("train.init_checkpoint", default="")
    model.ROI_HEADS.NUM_CLASSES = first(*_PLACES["MODEL.ROI_HEADS.NUM_CLASSES"], default=0)
    model.PIXEL_MEAN = list(first(*_PLACES["MODEL.PIXEL_MEAN"], default=model.PIXEL_MEAN))
    model.PIXEL_STD = list(first(*_PLACES["MODEL.PIXEL_STD"], default=model.PIXEL_STD))
    inputs.FORMAT = first(f"{mapper}.image_format", "model.input_format", default=inputs.FORMAT)
    for step in first(f"{mapper}.augmentations", default=[]):
        if not isinstance(getattr(step, "short_edge_length", None), int):
            raise UserError(f"{path}: {mapper}.augmentations may hold only a ResizeShortestEdge to one size.")
        inputs.MIN_SIZE_TEST = step.short_edge_length
        inputs.MAX_SIZE_TEST = getattr(step, "max_size", 2**31)
    for split in ("train", "test"):
        names = first(f"dataloader.{split}.dataset.names", default=())
        cfg.DATASETS[split.upper()] = (names,) if isinstance(names, str) else tuple(names)


def lazy_model(cfg: CfgNode) -> Any:
    """The description of the model, with the values of the stock keys that have a place in it."""
    lazy = read_lazy(cfg.MODEL.LAZY_CONFIG)
    for key in _PLACES:
        if place := _place_of(key, lazy):
            OmegaConf.update(lazy, place, attrgetter(key)(cfg), merge=False)
    return lazy.model


def check_applies(cfg: CfgNode, key: str) -> None:
    """Refuse a key that only Detectron2's YAML builders read."""
    if not key.startswith("MODEL.") or key in (*ANY_MODELS_KEYS, "MODEL.LAZY_CONFIG"):
        return
    path = cfg.MODEL.get("LAZY_CONFIG")
    if path and not _place_of(key, read_lazy(path)):
        raise UserError(f"{key} does not apply to a lazy config. Change `model` in {path} instead.")


def _place_of(key: str, lazy: Any) -> str | None:
    return next((place for place in _PLACES.get(key, ()) if OmegaConf.select(lazy, place) is not None), None)


@cache
def _run_once(path: Path, _content: bytes) -> Any:
    """Such a file often registers its datasets, which Detectron2 allows only once."""
    return LazyConfig.load(str(path))
