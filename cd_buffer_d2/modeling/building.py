"""Builds the model and its online detector from a config, refusing what cannot work before any work."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from detectron2.config import CfgNode, instantiate
from detectron2.modeling import GeneralizedRCNN, build_model
from torch import nn

from ..config.lazy import lazy_model
from ..config.loading import check_choice, check_range, implied_plugins, seed_of
from ..config.model import RANDOM_WEIGHTS, class_count, is_module
from ..config.plugins import import_plugin
from ..errors import UserError
from . import CDBufferMeta, Detector
from .checkpoints.loading import StrictCheckpointer
from .families import Detectron2Detector, ModuleDetector
from .families.runtime_parts import runtime_for
from .precision import check_precision
from .selection import select_as_configured
from .wrapped import WrappedDetector


def build_detector(cfg: CfgNode) -> Any:
    """Detectron2's build_model, after the plugins. Its assertions become errors for the user."""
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
    cfg = cfg.clone()
    cfg.defrost()
    if GeneralizedRCNN.__name__ == cfg.MODEL.META_ARCHITECTURE:
        cfg.MODEL.META_ARCHITECTURE = CDBufferMeta.__name__
    with seeded(cfg):
        model = build_detector(cfg)
        if not isinstance(model, Detector):
            model = Detectron2Detector(model, cfg.INPUT.FORMAT, class_count(cfg))
        return prepared(cfg, model)


def prepared(cfg: CfgNode, model: Detector) -> Detector:
    weights = cfg.MODEL.WEIGHTS
    if weights != RANDOM_WEIGHTS and (weights or not is_module(cfg)):  # a module brings its own
        network = model.module if isinstance(model, WrappedDetector) else model
        if not isinstance(network, nn.Module):
            raise UserError("MODEL.WEIGHTS needs a torch.nn.Module to load into. Leave it out.")
        StrictCheckpointer(network).load_for(cfg, weights)
    model.expect_classes(class_count(cfg) or len(cfg.MODEL.CLASS_NAMES))
    model.to(cfg.MODEL.DEVICE).eval().requires_grad_(False)
    select_as_configured(cfg, model)
    _resize_as_configured(cfg, model)
    _ = model.layout  # swaps in the adaptable norms, now that the weights are there
    model.runtime = runtime_for(cfg, model.eval())
    return model


def _resize_as_configured(cfg: CfgNode, model: Detector) -> None:
    if not (side := cfg.INPUT.LONGER_SIDE):
        return
    check_range("INPUT.LONGER_SIDE", side, 1)
    if not (isinstance(model, ModuleDetector) and model.resizes):
        raise UserError("This model leaves sizing to the config. Set INPUT.MAX_SIZE_TEST, not LONGER_SIDE.")
    model.resize_to(side)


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


def differing_keys(saved: dict[str, Any], current: dict[str, Any]) -> str:
    """The saved settings that have another value now. A key that either side lacks is no difference."""
    return ", ".join(key for key, value in saved.items() if current.get(key, value) != value)
