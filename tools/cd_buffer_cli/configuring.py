"""The config that a command's arguments describe."""

import os
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from detectron2.config import CfgNode

from cd_buffer_d2.config.bounds import check_device
from cd_buffer_d2.config.limits import MAX_COUNT, MAX_IOU, MIN_SCORE
from cd_buffer_d2.config.model import (
    BACKGROUND,
    class_count,
    class_indices,
    is_module,
    known_class_names,
    with_background,
)
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.addresses import is_address, shown
from cd_buffer_d2.data.configured import set_source
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.modeling.model_config import load_model_config, load_sized_config

_KEY_OF_FLAG = {
    "weights": "MODEL.WEIGHTS",
    "device": "MODEL.DEVICE",
    "method": "TTA.METHOD",
    "imgsz": "INPUT.LONGER_SIDE",
    "min_score": MIN_SCORE,
    "iou": MAX_IOU,
    "max_det": MAX_COUNT,
}
_SIZE_KEYS = {"INPUT.MIN_SIZE_TEST", "INPUT.MAX_SIZE_TEST"}


def config_from(args: Namespace) -> CfgNode:
    """The config that the flags and the KEY VALUE pairs describe."""
    if getattr(args, "model", None) is not None:
        cfg = load_model_config(args.model, _overrides(args))
    else:
        cfg = load_sized_config(args.config_file, _overrides(args))
    if getattr(args, "source", None):
        from cd_buffer_d2.video.sampling import as_image_set  # which loads FFmpeg

        set_source(cfg, as_image_set(args.source))
    if getattr(args, "target", None):
        cfg.DATASETS.TEST = tuple(args.target)
    if getattr(args, "classes", None):
        choose_classes(cfg, args.classes, has_source=bool(getattr(args, "source", None)))
    check_device(cfg)
    return cfg


def job_from(kind: Any, args: Namespace) -> Any:
    """The job of `predict` or `learn`, whose fields are the command's flags."""
    if args.opts and (os.path.isfile(args.opts[0]) or is_address(args.opts[0])):
        raise UserError(
            f"--input takes one name, but {shown(args.opts[0])} follows. Put a pattern in quotes."
        )
    given = {field.name: getattr(args, field.name, None) for field in fields(kind)}
    return kind(**{name: value for name, value in given.items() if value is not None})


def choose_classes(cfg: CfgNode, given: Sequence[str], has_source: bool = False) -> None:
    """--classes names all of the model's classes in order, or keeps some of them, by name or by index."""
    known = known_class_names(cfg) or (_source_classes(cfg) if has_source else [])
    count = class_count(cfg) or len(known)
    if _names_all(cfg, given, known):
        if class_count(cfg) and len(with_background(cfg, given)) != count:
            raise UserError(f"--classes has {len(given)} names for {count} classes. Name each once.")
        cfg.MODEL.CLASS_NAMES = tuple(given)
    elif cfg.MODEL.KEPT_CLASSES:
        raise UserError("--classes and MODEL.KEPT_CLASSES set the same thing. Give one of them.")
    else:
        cfg.MODEL.KEPT_CLASSES = tuple(class_indices(given, known))


def _source_classes(cfg: CfgNode) -> list[str]:
    names = with_background(cfg, load_dataset(cfg.DATASETS.TRAIN[0]).class_names)
    return names if len(names) == class_count(cfg) else []


def _names_all(cfg: CfgNode, given: Sequence[str], known: Sequence[str]) -> bool:
    count = class_count(cfg) or len(known)
    wanted, own = ({name.casefold() for name in names} for names in (given, known))
    # The names that come with a model are in the right order. Those of a source set may not be.
    if wanted < own or (wanted == own and is_module(cfg)):
        return False
    if all(name.isdecimal() for name in given):  # indices, unless a model of digits is getting its names
        return len(given) == count and (not known or max(map(int, given)) >= count)
    return len(given) >= len(set(known) - {BACKGROUND})


def _overrides(args: Namespace) -> list[Any]:
    overrides = list(args.opts)
    for flag, key in _KEY_OF_FLAG.items():
        value = getattr(args, flag, None)
        if value is None or isinstance(value, list):  # `speed` takes several methods, and sets each itself
            continue
        if key in args.opts[::2]:
            raise UserError(f"--{flag.replace('_', '-')} and {key} set the same thing. Give one of them.")
        overrides = [key, value, *overrides]
    if getattr(args, "imgsz", None) and (sizes := sorted(_SIZE_KEYS.intersection(args.opts[::2]))):
        raise UserError(f"--imgsz and {sizes[0]} set the same thing. Give one of them.")
    return overrides
