"""Which parts of each family's models ONNX Runtime takes, and whether it does so unasked."""

import logging
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import ResNet
from torch import jit, nn

from ...errors import UserError
from ..detector import Detector, is_known
from ..precision import precision_of
from ..runtime import Part, Runtime, needs_pytorch
from .library import LibraryModel
from .module import ModuleDetector
from .torchvision_models import is_torchvision
from .yolo import Yolo

logger = logging.getLogger(__name__)


def runtime_for(cfg: CfgNode, model: Detector) -> Runtime | None:
    wanted, module = cfg.TTA.RUNTIME, getattr(model, "module", model)
    if wanted is not None and not isinstance(wanted, bool):
        raise UserError(f"TTA.RUNTIME must be True, False or None, not {wanted!r}.")
    parts = _module_parts(module) if isinstance(model, ModuleDetector) else _detectron2_parts(cfg, model)
    runtime = Runtime(parts, known=all(is_known(part.network) for part in parts))
    if wanted is None:
        wanted = runtime.known and (isinstance(module, Yolo) or not isinstance(model, ModuleDetector))
    hooked = any(needs_pytorch(layer) for part in parts for layer in part.network.modules())
    used = wanted and model.device.type == "cpu" and parts and not hooked
    if cfg.TTA.RUNTIME and not used:
        runtime.graphs.give_up("it takes plain PyTorch modules without hooks, on the CPU")
    if cfg.TTA.FAST and precision_of(cfg) == torch.float32 and not (used and parts[0].fast):
        logger.warning(
            "TTA.FAST changes nothing here: no bfloat16 instructions, and no 8 bits for this model."
        )
    return runtime if used else None


def _detectron2_parts(cfg: CfgNode, model: Detector) -> list[Part]:
    # In 8 bits a ResNet keeps its AP50. YOLOv8n loses 2 points.
    resnet = isinstance(model.layout.trunk, ResNet) and model.layout.has_batch_norm
    fast = resnet and cfg.TTA.FAST and cfg.TTA.PRECISION == "float32"
    parts = {"backbone": fast, "proposal_generator.rpn_head": False, "head": False}
    layers = dict(getattr(model, "module", model).named_modules())
    return [Part(layers[name], fast=fast) for name, fast in parts.items() if name in layers]


def _module_parts(module: Any) -> list[Part]:
    if isinstance(module, Yolo):
        return [Part(module, "outputs")]
    if is_torchvision(module):
        module = module.backbone
    elif isinstance(module, LibraryModel):
        module = getattr(module, "network", None)
    return (
        [Part(module)] if isinstance(module, nn.Module) and not isinstance(module, jit.ScriptModule) else []
    )
