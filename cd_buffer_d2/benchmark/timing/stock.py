"""The detector as its user would run it without this package."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
import torch
from detectron2.config import CfgNode, instantiate
from detectron2.modeling import GeneralizedRCNN
from torch import Tensor, nn

from ...config.lazy import read_lazy
from ...config.loading import changed
from ...config.model import is_module
from ...data.configured import stream_mapper
from ...modeling import CDBufferMeta, Detector, Inputs
from ...modeling.building import RANDOM_WEIGHTS, build_detector
from ...modeling.checkpoints.loading import StrictCheckpointer
from ...modeling.detector import StockPredictor


def stock_network(cfg: CfgNode) -> Any:
    """Detectron2's own model, or the module or callable that --model names."""
    if cfg.MODEL.LAZY_CONFIG:
        network = instantiate(read_lazy(cfg.MODEL.LAZY_CONFIG).model)
    else:
        network = build_detector(_without_the_plugin(cfg))
    network = network.module if is_module(cfg) else network
    if not isinstance(network, nn.Module):
        return network
    if cfg.MODEL.WEIGHTS not in ("", RANDOM_WEIGHTS):
        StrictCheckpointer(network).load(cfg.MODEL.WEIGHTS, checkpointables=[])
    return network.to(cfg.MODEL.DEVICE).eval()


def stock_model(cfg: CfgNode) -> Callable[[Inputs], Any]:
    network = torch.no_grad()(stock_network(cfg).__call__)
    if not is_module(cfg):
        return network
    return lambda inputs: network([entry["image"].to(cfg.MODEL.DEVICE) / 255 for entry in inputs])


def stock_predictor(cfg: CfgNode, family: Detector) -> StockPredictor:
    """The library's own predictor, wherever it takes the config. `family` is our model, which knows it."""
    cfg = _without_the_plugin(cfg)
    if own := family.stock_predictor(cfg):
        return own
    model, image_of = stock_model(cfg), stock_preparation(cfg)
    return lambda frame: model([{"image": image_of(frame)}])


def stock_preparation(cfg: CfgNode) -> Callable[[np.ndarray], Tensor]:
    """From a frame to the model's image (C, H, W) in 0 to 255."""
    if is_module(cfg) and not (cfg.INPUT.MIN_SIZE_TEST or cfg.INPUT.MAX_SIZE_TEST):
        return lambda frame: torch.from_numpy(cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)).permute(2, 0, 1)
    mapper = stream_mapper(cfg)
    return lambda frame: mapper.prepare(frame)["image"]


def _without_the_plugin(cfg: CfgNode) -> CfgNode:
    is_ours = CDBufferMeta.__name__ == cfg.MODEL.META_ARCHITECTURE
    return changed(cfg, {"MODEL.META_ARCHITECTURE": GeneralizedRCNN.__name__}) if is_ours else cfg
