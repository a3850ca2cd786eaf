"""The config of a model that is not Detectron2's, and what identifies any config's model."""

import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from ..config.loading import apply_overrides, default_config, load_plugins
from ..errors import UserError
from .building import RANDOM_WEIGHTS, build_detector, seeded
from .checkpoints.hub import is_hub_name, weights_file
from .families import ModuleDetector
from .families.registry import file_of


def load_model_config(model: str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """The config for what --model takes: FILE.py:FUNCTION, an Ultralytics .pt file or a Transformers folder.

    The model is built once, for its class names.
    """
    cfg = module_config(overrides)
    cfg.MODEL.SPEC = str(model)
    describe(cfg, _unprepared(cfg))
    return cfg


def module_config(overrides: Sequence[Any] = ()) -> CfgNode:
    """The config of a ModuleDetector, which leaves sizing to the module unless overridden."""
    cfg = default_config()
    cfg.MODEL.META_ARCHITECTURE = ModuleDetector.__name__
    cfg.MODEL.ROI_HEADS.NUM_CLASSES = cfg.INPUT.MIN_SIZE_TEST = cfg.INPUT.MAX_SIZE_TEST = 0
    cfg.INPUT.FORMAT = ModuleDetector.input_format
    load_plugins(cfg, overrides)
    apply_overrides(cfg, overrides)
    return cfg


def describe(cfg: CfgNode, model: ModuleDetector) -> None:
    """Enter what the model knows of its classes."""
    cfg.MODEL.ROI_HEADS.NUM_CLASSES = cfg.MODEL.ROI_HEADS.NUM_CLASSES or model.num_classes
    cfg.MODEL.CLASS_NAMES = cfg.MODEL.CLASS_NAMES or model.class_names


def model_identity(cfg: CfgNode) -> str:
    """Files count by their content, so that a model retrained to the same path is another."""
    spec, weights = cfg.MODEL.SPEC, cfg.MODEL.WEIGHTS
    parts = [_weights_identity(weights)] if weights or not spec else []
    if described := spec or cfg.MODEL.LAZY_CONFIG:
        path = file_of(described)
        files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
        parts += map(file_digest, files)
        if path != Path(described):  # a function, which may read its weights from anywhere
            parts += [described.rpartition(":")[2], _built_digest(spec, file_digest(path))]
    return parts[0] if len(parts) == 1 else hashlib.sha256(" ".join(parts).encode()).hexdigest()


def file_digest(path: Path) -> str:
    return _digest_at(path.resolve(), path.stat().st_mtime_ns)


def _unprepared(cfg: CfgNode) -> Any:
    on_cpu = cfg.clone()
    on_cpu.MODEL.DEVICE = "cpu"
    with seeded(cfg):
        return build_detector(on_cpu)


@cache
def _built_digest(spec: str, _source_digest: str) -> str:
    return _unprepared(module_config(["MODEL.SPEC", spec])).weights_digest


def _weights_identity(weights: str) -> str:
    if "://" in weights or weights == RANDOM_WEIGHTS:
        return weights
    name = weights.partition("?")[0]
    if not (name and Path(name).exists()) and not is_hub_name(name):
        raise UserError(
            f"MODEL.WEIGHTS: there is no file '{weights}'. Train the source detector with "
            "`cd-buffer train`, or add --set MODEL.WEIGHTS FILE."
        )
    return file_digest(weights_file(name))


@cache
def _digest_at(path: Path, _modified: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
