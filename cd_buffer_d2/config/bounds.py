"""Refuses a device, or a size, that no run could use."""

from operator import attrgetter

import torch
from detectron2.config import CfgNode

from ..errors import UserError
from .model import is_module

DEVICE_TYPES = ["cpu", "cuda"]
MAX_SIDE = 16_384  # pixels; the longer side of a photograph of 200 megapixels
_MOST = {
    "INPUT.LONGER_SIDE": MAX_SIDE,
    "INPUT.CROP.SIZE": MAX_SIDE,
    "INPUT.OBJECT_CROP.SIZE": MAX_SIDE,
    "SOLVER.IMS_PER_BATCH": 4096,
    "TTA.BATCH_SIZE": 4096,
    "TTA.LOOK_AHEAD": 4096,
    "TTA.ROUNDS": 100_000,
    "TTA.CURVE_POINTS": 100_000,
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
    name = cfg.MODEL.DEVICE
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise UserError(f"MODEL.DEVICE '{name}' is not a device. Use cpu or cuda.") from error
    if device.type not in DEVICE_TYPES:
        raise UserError(f"MODEL.DEVICE is {name}, which is not supported. Use cpu or cuda.")
    if device.type != "cuda":
        return
    if not torch.cuda.is_available():
        raise UserError(f"MODEL.DEVICE is {name}, but PyTorch finds no GPU. Use MODEL.DEVICE cpu.")
    # From the name, because PyTorch keeps the number in 8 bits.
    if int(str(name).partition(":")[2] or 0) > (last := torch.cuda.device_count() - 1):
        raise UserError(f"MODEL.DEVICE is {name}, but the last GPU that PyTorch finds is cuda:{last}.")
