"""Which parts of each family's models ONNX Runtime takes, and whether it does so unasked."""

from typing import Any

from detectron2.config import CfgNode
from torch import jit, nn

from ...errors import UserError
from ..detector import Detector, is_known
from ..runtime import Part, Runtime, needs_pytorch
from .library import LibraryModel
from .module import ModuleDetector
from .torchvision_models import is_torchvision
from .yolo import Yolo


def runtime_for(cfg: CfgNode, model: Detector) -> Runtime | None:
    wanted, module = cfg.TTA.RUNTIME, getattr(model, "module", model)
    if wanted is not None and not isinstance(wanted, bool):
        raise UserError(f"TTA.RUNTIME must be True, False or None, not {wanted!r}.")
    parts = _module_parts(module) if isinstance(model, ModuleDetector) else _detectron2_parts(module)
    known = all(is_known(part.network) for part in parts)
    if wanted is None:
        wanted = known and (isinstance(module, Yolo) or not isinstance(model, ModuleDetector))
    if not wanted:
        return None
    runtime = Runtime(parts, known)
    hooked = any(needs_pytorch(layer) for part in parts for layer in part.network.modules())
    if model.device.type == "cpu" and parts and not hooked:
        return runtime
    if cfg.TTA.RUNTIME:
        runtime.graphs.give_up("it takes plain PyTorch modules without hooks, on the CPU")
    return None


def _detectron2_parts(model: nn.Module) -> list[Part]:
    names = ("backbone", "proposal_generator.rpn_head", "head")
    return [Part(layer) for name, layer in model.named_modules() if name in names]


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
