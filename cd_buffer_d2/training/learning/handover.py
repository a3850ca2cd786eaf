"""Writes a model in its own family's format, to be run with none of our code."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...files import atomic_path
from ...modeling import Detector
from ...modeling.families import ModuleDetector
from ...modeling.families.huggingface import Pipeline
from ...modeling.families.registry import load_model
from ...modeling.families.yolo import Yolo

NAMES = ("model.pt", "model.pth", "model")
_NEVER = -100.0  # a logit


def write_model(cfg: CfgNode, model: Detector, classes: Sequence[int] | None, folder: Path) -> Path:
    """`classes` are those that were taught, or None if nothing was."""
    module: Any = getattr(model, "module", model)
    if isinstance(module, Yolo):
        return _write_ultralytics(cfg.MODEL.SPEC, _weights_of(module.network), classes, folder / "model.pt")
    if isinstance(module, Pipeline):
        return _write_transformers(load_model(cfg), _weights_of(module.network), folder / "model")
    weights = _weights_of(module)
    with atomic_path(path := folder / "model.pth") as scratch:
        torch.save(weights if isinstance(model, ModuleDetector) else {"model": weights}, scratch)
    return path


def _weights_of(network: nn.Module) -> dict[str, Any]:
    """With the layers' versions, which loading goes by."""
    weights = network.state_dict()
    for name, value in weights.items():
        weights[name] = value.cpu().contiguous() if isinstance(value, Tensor) else value
    return weights


def _write_ultralytics(
    source: str, weights: dict[str, Any], classes: Sequence[int] | None, path: Path
) -> Path:
    from ultralytics import YOLO

    fresh: Any = YOLO(
        Path(source).resolve()
    )  # a checkpoint holds the layers' classes, and ours must stay out
    fresh.model.load_state_dict(fresh.model.state_dict() | weights)
    if classes is not None:
        _silence_other_classes(fresh.model.model[-1], classes)
    with atomic_path(path) as scratch:  # the library's own `save` would round to 16 bits
        torch.save(fresh.ckpt | {"model": fresh.model, "ema": None, "optimizer": None}, scratch)
    return path


@torch.no_grad()
def _silence_other_classes(head: Any, classes: Sequence[int]) -> None:
    """The library gives a box its best class of all, so one that was not taught could take the object."""
    for branch in (*getattr(head, "cv3", ()), *(getattr(head, "one2one_cv3", None) or ())):
        layer = branch[-1]
        if isinstance(layer, nn.Conv2d) and layer.bias is not None and layer.out_channels == head.nc:
            others = sorted(set(range(head.nc)) - set(classes))
            layer.weight[others], layer.bias[others] = 0, _NEVER


def _write_transformers(fresh: Pipeline, weights: dict[str, Any], path: Path) -> Path:
    fresh.network.load_state_dict(weights)
    scratch = path.with_name("resume") / path.name
    for part in (fresh.network, fresh.processor):
        part.save_pretrained(scratch)
    shutil.rmtree(path, ignore_errors=True)
    return scratch.rename(path)
