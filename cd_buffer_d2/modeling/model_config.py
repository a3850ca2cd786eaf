"""The config of a model that is not Detectron2's, and what identifies any config's model."""

import hashlib
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from ..config.keys import add_cd_buffer_config
from ..config.loading import (
    SHIPPED,
    ZOO,
    apply_overrides,
    changed,
    check_range,
    default_config,
    load_config,
    load_plugins,
)
from ..config.model import MODULE_ARCHITECTURE
from ..errors import UserError
from .building import RANDOM_WEIGHTS, build_detector, seeded
from .checkpoints.hub import is_hub_name, weights_file
from .families import ModuleDetector
from .families.registry import file_of

_CONFIG_BYTES = 2**16  # of a file, in which a Detectron2 YAML shows itself


def load_model_config(model: str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """The config for whatever --model takes.

    That is FILE.py:FUNCTION, an Ultralytics .pt or .onnx file, a Transformers folder or hub name,
    torchvision:NAME, or a Detectron2 YAML. All but the last are built once, for their class names.
    """
    if _holds_config(Path(model)):
        return load_sized_config(model, overrides)
    cfg = module_config(overrides)
    cfg.MODEL.SPEC = str(model)
    describe(cfg, _unprepared(cfg))
    return cfg


def load_any_config(model: CfgNode | str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """A config of one's own, for a caller's config or for whatever --config-file or --model takes."""
    if not isinstance(model, CfgNode):
        return (load_sized_config if _names_config(Path(model)) else load_model_config)(model, overrides)
    cfg = changed(model, {})
    if "TTA" not in cfg:
        add_cd_buffer_config(cfg)
    apply_overrides(cfg, overrides)
    return cfg


def load_sized_config(name: str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """`load_config`, with INPUT.LONGER_SIDE put into Detectron2's own keys."""
    cfg = load_config(name, overrides)
    if side := cfg.INPUT.LONGER_SIDE:
        cfg.INPUT.MIN_SIZE_TEST = side
        _leave_sizing_to_the_config(cfg)
    return cfg


def module_config(overrides: Sequence[Any] = ()) -> CfgNode:
    """The config of a ModuleDetector, which leaves sizing to the module unless overridden."""
    cfg = default_config()
    cfg.MODEL.META_ARCHITECTURE = MODULE_ARCHITECTURE
    cfg.MODEL.ROI_HEADS.NUM_CLASSES = cfg.INPUT.MIN_SIZE_TEST = cfg.INPUT.MAX_SIZE_TEST = 0
    cfg.INPUT.FORMAT = ModuleDetector.input_format
    load_plugins(cfg, overrides)
    apply_overrides(cfg, overrides)
    return cfg


def describe(cfg: CfgNode, model: ModuleDetector) -> None:
    """Enter what the model knows of its classes and its sizing."""
    if cfg.INPUT.LONGER_SIDE and not model.resizes:
        _leave_sizing_to_the_config(cfg)
    cfg.MODEL.ROI_HEADS.NUM_CLASSES = cfg.MODEL.ROI_HEADS.NUM_CLASSES or model.num_classes
    cfg.MODEL.CLASS_NAMES = cfg.MODEL.CLASS_NAMES or model.class_names


def model_identity(cfg: CfgNode) -> str:
    """Files count by their content, so that a model retrained to the same path is another."""
    spec, weights = cfg.MODEL.SPEC, cfg.MODEL.WEIGHTS
    parts = [_weights_identity(weights)] if weights or not spec else []
    if described := spec or cfg.MODEL.LAZY_CONFIG:
        path = file_of(described)
        if not path.exists():  # a name; with MODEL.WEIGHTS it names only the architecture
            parts += [spec] if weights else [spec, _built_digest(spec, "")]
            return hashlib.sha256(" ".join(parts).encode()).hexdigest()
        files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
        parts += map(file_digest, files)
        if path != Path(described):  # a function, which may read its weights from anywhere
            parts += [described.rpartition(":")[2], _built_digest(spec, file_digest(path))]
    return parts[0] if len(parts) == 1 else hashlib.sha256(" ".join(parts).encode()).hexdigest()


def file_digest(path: Path) -> str:
    return _digest_at(path.resolve(), path.stat().st_mtime_ns)


def _leave_sizing_to_the_config(cfg: CfgNode) -> None:
    check_range("INPUT.LONGER_SIDE", cfg.INPUT.LONGER_SIDE, 1)
    cfg.INPUT.MAX_SIZE_TEST, cfg.INPUT.LONGER_SIDE = cfg.INPUT.LONGER_SIDE, 0


def _names_config(path: Path) -> bool:
    if path.suffix in (".yaml", ".yml", ".py") or _holds_config(path):
        return True
    if file_of(str(path)).is_file() or (path / "config.json").is_file():
        return False
    shipped = not path.suffix and ":" not in path.name and str(path.parent) in (".", SHIPPED.name)
    return shipped or (len(path.parts) > 1 and not path.is_absolute() and (ZOO / path.parent).is_dir())


def _holds_config(path: Path) -> bool:
    if not path.is_file() or path.suffix == ".py":
        return False
    with path.open("rb") as file:
        return bool(re.search(rb"^(MODEL|_BASE_):", file.read(_CONFIG_BYTES), re.MULTILINE))


def _unprepared(cfg: CfgNode) -> Any:
    with seeded(cfg):
        return build_detector(changed(cfg, {"MODEL.DEVICE": "cpu"}))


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
