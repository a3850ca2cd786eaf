"""Refuses a device, or a size, that no run could use."""

import re
from operator import attrgetter

import torch
from detectron2.config import CfgNode

from ..errors import UserError
from .model import is_module

DEVICE_TYPES = ["cpu", "cuda"]
MAX_SIDE = 16_384  # pixels; the longer side of a photograph of 200 megapixels
_MOST = {
    **dict.fromkeys(("INPUT.LONGER_SIDE", "INPUT.CROP.SIZE", "INPUT.OBJECT_CROP.SIZE"), MAX_SIDE),
    **dict.fromkeys(("SOLVER.IMS_PER_BATCH", "TTA.BATCH_SIZE", "TTA.LOOK_AHEAD"), 4096),
    **dict.fromkeys(("TTA.ROUNDS", "TTA.CURVE_POINTS"), 100_000),
    "DATALOADER.NUM_WORKERS": 256,
    "TEST.DETECTIONS_PER_IMAGE": 2**31 - 1,
    "SEED": 2**63 - 1,
}
_FLAGS = {"INPUT.LONGER_SIDE": " (--imgsz)", "TEST.DETECTIONS_PER_IMAGE": " (--max-det)"}
# Frames are scaled by the smaller of a pair, so a huge value in the other only says "no limit".
_SIDES = {
    "INPUT.MIN_SIZE_TEST": "INPUT.MAX_SIZE_TEST",
    "INPUT.MIN_SIZE_TRAIN": "INPUT.MAX_SIZE_TRAIN",
    "TEST.AUG.MIN_SIZES": "TEST.AUG.MAX_SIZE",
}


def check_sizes(cfg: CfgNode) -> None:
    most = dict(_MOST)
    for shorter, longer in _SIDES.items():
        if not 0 < attrgetter(longer)(cfg) <= MAX_SIDE:
            most[longer if is_module(cfg) and not attrgetter(shorter)(cfg) else shorter] = MAX_SIDE
    for key, limit in most.items():
        value = attrgetter(key)(cfg)
        for size in value if isinstance(value, list | tuple) else [value]:
            if isinstance(size, int | float) and size > limit:
                raise UserError(f"{key}{_FLAGS.get(key, '')} must be at most {limit:,}; it is {size}.")


def check_device(cfg: CfgNode) -> None:
    name = str(cfg.MODEL.DEVICE)
    if not (parts := re.fullmatch(rf"({'|'.join(DEVICE_TYPES)})(?::(0|[1-9][0-9]*))?", name)):
        raise UserError(f"MODEL.DEVICE '{name}' is not a device that is supported. Use cpu or cuda.")
    if parts[1] == "cuda" and not torch.cuda.is_available():
        raise UserError(f"MODEL.DEVICE is {name}, but PyTorch finds no GPU. Use MODEL.DEVICE cpu.")
    if parts[1] == "cuda" and int(parts[2] or 0) > (last := torch.cuda.device_count() - 1):
        raise UserError(f"MODEL.DEVICE is {name}, but the last GPU that PyTorch finds is cuda:{last}.")
