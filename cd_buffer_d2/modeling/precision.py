"""The arithmetic that a config asks for, and whether the device has it."""

import logging

import torch
from detectron2.config import CfgNode

from ..config.loading import check_choice
from ..errors import UserError

logger = logging.getLogger(__name__)


def precision_of(cfg: CfgNode) -> torch.dtype:
    if cfg.TTA.FAST and cfg.TTA.PRECISION == "float32" and has_bfloat16(cfg.MODEL.DEVICE):
        return torch.bfloat16
    return getattr(torch, cfg.TTA.PRECISION)


def check_precision(cfg: CfgNode) -> None:
    precision, device = cfg.TTA.PRECISION, cfg.MODEL.DEVICE
    check_choice("TTA.PRECISION", precision, ["float32", "bfloat16", "float16"])
    if precision == "float16" and not device.startswith("cuda"):
        raise UserError("TTA.PRECISION float16 needs CUDA. On the CPU use bfloat16 or float32.")
    if precision == "bfloat16" and device == "cpu" and not has_bfloat16(device):
        logger.warning(
            "This CPU has no bfloat16 instructions, so TTA.PRECISION float32 is many times faster."
        )


def has_bfloat16(device: str) -> bool:
    """In hardware. Emulated, it is slower than float32."""
    if device.startswith("cuda"):
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    emulated = torch.cpu._is_avx512_supported() and not torch.cpu._is_avx512_bf16_supported()
    return torch.ops.mkldnn._is_mkldnn_bf16_supported() and not emulated
