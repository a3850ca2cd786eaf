"""The config that a command's arguments describe."""

from argparse import Namespace
from typing import Any

from detectron2.config import CfgNode

from cd_buffer_d2.config import load_config
from cd_buffer_d2.data.configured import set_source
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.modeling.model_config import load_model_config
from cd_buffer_d2.process import check_device
from cd_buffer_d2.video.sampling import as_image_set

_KEY_OF_FLAG = {
    "weights": "MODEL.WEIGHTS",
    "device": "MODEL.DEVICE",
    "method": "TTA.METHOD",
    "classes": "MODEL.CLASS_NAMES",
}


def config_from(args: Namespace) -> CfgNode:
    """The config that the flags and the KEY VALUE pairs describe."""
    if getattr(args, "model", None) is not None:
        cfg = load_model_config(args.model, _overrides(args))
    else:
        cfg = load_config(args.config_file, _overrides(args))
    if getattr(args, "source", None):
        set_source(cfg, as_image_set(args.source))
    if getattr(args, "target", None):
        cfg.DATASETS.TEST = tuple(args.target)
    check_device(cfg)
    return cfg


def _overrides(args: Namespace) -> list[Any]:
    overrides = list(args.opts)
    for flag, key in _KEY_OF_FLAG.items():
        value = getattr(args, flag, None)
        if value is None or isinstance(value, list):  # `speed` takes several methods, and sets each itself
            continue
        if key in args.opts[::2]:
            raise UserError(f"--{flag} and {key} set the same thing. Give one of them.")
        overrides = [key, value, *overrides]
    return overrides
