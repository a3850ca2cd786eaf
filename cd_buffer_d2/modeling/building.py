"""Builds the model and its online detector from a config, refusing what cannot work before any work."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from detectron2.config import CfgNode, instantiate
from detectron2.modeling import GeneralizedRCNN, build_model
from torch import nn

from ..config.bounds import check_device, check_sizes
from ..config.lazy import lazy_model
from ..config.limits import given_limit
from ..config.loading import changed, check_choice, check_range, implied_plugins, seed_of
from ..config.model import RANDOM_WEIGHTS, class_count, class_indices, is_module, known_class_names
from ..config.plugins import import_plugin
from ..errors import UserError
from .checkpoints.loading import StrictCheckpointer
from .detector import Detector, is_known
from .families import CDBufferMeta, Detectron2Detector, ModuleDetector
from .limits import Limits
from .precision import check_precision, precision_of
from .runtime import Runtime, needs_pytorch

logger = logging.getLogger(__name__)


def build_detector(cfg: CfgNode) -> Any:
    """Detectron2's build_model, after the plugins. Its assertions become errors for the user."""
    check_device(cfg)
    for plugin in (*implied_plugins(cfg), *cfg.TTA.PLUGINS):
        import_plugin(plugin)
    if is_module(cfg):  # a failure in the user's own code keeps its traceback
        return build_model(cfg)
    try:
        return _instantiate_lazy(cfg) if cfg.MODEL.LAZY_CONFIG else build_model(cfg)
    except (AssertionError, KeyError, ValueError, ImportError) as error:
        raise UserError(
            f"Detectron2 cannot build this model: {error}. Correct the MODEL keys, "
            "or name the project that registers its parts in TTA.PLUGINS."
        ) from error


def build_source_model(cfg: CfgNode) -> Detector:
    """The config's model, strictly loaded, frozen and in eval mode."""
    check_settings(cfg)
    if GeneralizedRCNN.__name__ == cfg.MODEL.META_ARCHITECTURE:
        cfg = changed(cfg, {"MODEL.META_ARCHITECTURE": CDBufferMeta.__name__})
    with seeded(cfg):
        model = build_detector(cfg)
        if not isinstance(model, Detector):
            model = Detectron2Detector(model, cfg.INPUT.FORMAT, class_count(cfg))
        return prepared(cfg, model)


def prepared(cfg: CfgNode, model: Detector) -> Detector:
    weights = cfg.MODEL.WEIGHTS
    if weights != RANDOM_WEIGHTS and (weights or not is_module(cfg)):  # a module brings its own
        if not isinstance(model.network, nn.Module):
            raise UserError("MODEL.WEIGHTS needs a torch.nn.Module to load into. Leave it out.")
        StrictCheckpointer(model.network).load_for(cfg, weights)
    model.expect_classes(class_count(cfg) or len(cfg.MODEL.CLASS_NAMES))
    model.to(cfg.MODEL.DEVICE).eval().requires_grad_(False)
    model.select(_given_limits(cfg, model))
    if side := cfg.INPUT.LONGER_SIDE:
        model.resize_to(side)
    _ = model.layout  # swaps in the adaptable norms, now that the weights are there
    model.runtime = _runtime_for(cfg, model.eval())
    return model


def _given_limits(cfg: CfgNode, model: Detector) -> Limits:
    values = []
    for keys, bounds in zip(model.limit_keys, ((0, 1), (0, 1), (-1, math.inf)), strict=True):
        if given := given_limit(cfg, keys):
            check_range(*given, *bounds)
        values.append(given[1] if given else None)
    score, overlap, count = values
    if count == -1:  # Detectron2's way to ask for all
        count = 2**31 - 1
    if (asked := Limits(score, overlap, count)) != Limits():
        model.allow(asked)
    classes = tuple(class_indices(cfg.MODEL.KEPT_CLASSES, known_class_names(cfg)))
    for index in classes:
        check_range("An index in MODEL.KEPT_CLASSES", index, 0, (model.num_classes or math.inf) - 1)
    return Limits(score, overlap, count, classes or None)


def _runtime_for(cfg: CfgNode, model: Detector) -> Runtime | None:
    parts = model.runtime_parts(fast=cfg.TTA.FAST and cfg.TTA.PRECISION == "float32")
    runtime = Runtime(parts, known=all(is_known(part.network) for part in parts))
    wanted = runtime.known and model.runtime_unasked if cfg.TTA.RUNTIME is None else cfg.TTA.RUNTIME
    hooked = any(needs_pytorch(layer) for part in parts for layer in part.network.modules())
    used = wanted and model.device.type == "cpu" and parts and not hooked
    if cfg.TTA.RUNTIME and not used:
        runtime.graphs.give_up("it takes plain PyTorch modules without hooks, on the CPU")
    if cfg.TTA.FAST and precision_of(cfg) == torch.float32 and not (used and parts[0].fast):
        logger.warning(
            "TTA.FAST changes nothing here: no bfloat16 instructions, and no 8 bits for this model."
        )
    return runtime if used else None


@contextmanager
def seeded(cfg: CfgNode) -> Iterator[None]:
    """For building. Tensors made in a caller's inference mode could never be trained."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed_of(cfg))
        yield


def _instantiate_lazy(cfg: CfgNode) -> nn.Module:
    description = lazy_model(cfg)
    if description._target_ is GeneralizedRCNN:
        description._target_, description.input_format = CDBufferMeta, cfg.INPUT.FORMAT
    return instantiate(description)


def check_settings(cfg: CfgNode) -> None:
    tta = cfg.TTA
    check_device(cfg)
    check_sizes(cfg)
    if cfg.MODEL.LOAD_PROPOSALS:
        raise UserError(
            "MODEL.LOAD_PROPOSALS is set, but new frames have none. Use a model with its own RPN."
        )
    if cfg.MODEL.SPEC and not is_module(cfg):
        raise UserError("MODEL.SPEC is not set by hand. Give --model, or call load_model_config.")
    if is_module(cfg) and ModuleDetector.input_format != cfg.INPUT.FORMAT:
        raise UserError("INPUT.FORMAT is always RGB with --model. Convert the images inside the model.")
    check_choice("TTA.PREDICT", tta.PREDICT, ["before", "after"])
    check_precision(cfg)
    if not isinstance(tta.RUNTIME, bool | None):
        raise UserError(f"TTA.RUNTIME must be True, False or None, not {tta.RUNTIME!r}.")
    check_range("INPUT.LONGER_SIDE", cfg.INPUT.LONGER_SIDE, 0)
    for key in ("BATCH_SIZE", "ROUNDS", "UPDATE_EVERY"):
        check_range(f"TTA.{key}", tta[key], 1)
    for key in ("SOURCE_IMAGES", "CURVE_POINTS", "SAVE_PERIOD", "PAUSE_BATCHES", "PAUSE_TOLERANCE"):
        check_range(f"TTA.{key}", tta[key], 0)
    for key in ("LR", "LOOK_AHEAD"):
        if tta[key] is not None:
            check_range(f"TTA.{key}", tta[key], 0)


def fingerprint(cfg: CfgNode, model: Detector) -> dict[str, Any]:
    """What statistics and adapted state are only valid for: the unadapted weights and the preprocessing."""
    described = {
        "MODEL.WEIGHTS": model.weights_digest,
        **{f"MODEL.{key}": cfg.MODEL[key] for key in ("PIXEL_MEAN", "PIXEL_STD")},
        "MODEL.RESNETS.STRIDE_IN_1X1": cfg.MODEL.RESNETS.STRIDE_IN_1X1,
        **{f"INPUT.{key}": cfg.INPUT[key] for key in ("FORMAT", "MIN_SIZE_TEST", "MAX_SIZE_TEST")},
    }
    if own := model.preprocessing():
        described["preprocessing inside the model"] = own
    return json.loads(json.dumps(described))  # as it reads back from a file


@contextmanager
def seeded_draws(seed: int, device: torch.device) -> Iterator[None]:
    """Detectron2 samples anchors and proposals with the global generators. The caller's are put back."""
    seed_device = getattr(getattr(torch, device.type, None), "manual_seed", None)  # as torch.cuda has
    devices, kind = ([device], device.type) if seed_device else ([], "cpu")
    with torch.random.fork_rng(devices, device_type=kind):
        torch.default_generator.manual_seed(seed)
        if seed_device:
            seed_device(seed)
        yield
