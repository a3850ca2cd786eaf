"""The detector as its user would run it without this package."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
import torch
from detectron2.config import CfgNode, instantiate
from detectron2.engine import DefaultPredictor
from detectron2.modeling import GeneralizedRCNN
from torch import Tensor, nn

from ..config.lazy import read_lazy
from ..config.model import is_module
from ..data.configured import stream_mapper
from ..modeling import CDBufferMeta, Inputs
from ..modeling.building import RANDOM_WEIGHTS, build_detector
from ..modeling.checkpoints.loading import StrictCheckpointer
from ..modeling.families.registry import optional_library

# Takes a frame, (H, W, 3) BGR uint8, and finds its boxes.
Predictor = Callable[[np.ndarray], Any]


def stock_name(cfg: CfgNode) -> str:
    return "the bare module" if is_module(cfg) else "stock Detectron2"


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


def stock_predictor(cfg: CfgNode) -> Predictor:
    """The library's own predictor, wherever it takes the config."""
    if is_ultralytics(cfg):
        return _ultralytics_predictor(cfg)
    if is_module(cfg) or cfg.MODEL.LAZY_CONFIG or cfg.MODEL.WEIGHTS == RANDOM_WEIGHTS:
        model, image_of = stock_model(cfg), stock_preparation(cfg)
        return lambda frame: model([{"image": image_of(frame)}])
    return DefaultPredictor(_without_the_plugin(cfg))


def stock_preparation(cfg: CfgNode) -> Callable[[np.ndarray], Tensor]:
    """From a frame to the model's image (C, H, W) in 0 to 255."""
    if is_module(cfg) and not (cfg.INPUT.MIN_SIZE_TEST or cfg.INPUT.MAX_SIZE_TEST):
        return lambda frame: torch.from_numpy(cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)).permute(2, 0, 1)
    mapper = stream_mapper(cfg)
    return lambda frame: mapper.prepare(frame)["image"]


def is_ultralytics(cfg: CfgNode) -> bool:
    return cfg.MODEL.SPEC.lower().endswith(".pt")


def _ultralytics_predictor(cfg: CfgNode) -> Predictor:
    yolo = optional_library("ultralytics", cfg.MODEL.SPEC).YOLO(cfg.MODEL.SPEC)
    size = cfg.INPUT.LONGER_SIDE or stock_network(cfg).size
    settings = {"conf": cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST, "imgsz": size}
    device, threads = torch.device(cfg.MODEL.DEVICE), torch.get_num_threads()

    def predict(frame: np.ndarray) -> Any:
        found = yolo.predict(frame, device=device, verbose=False, **settings)
        torch.set_num_threads(threads)  # its first call chooses a number of its own, for the whole process
        return found

    return predict


def _without_the_plugin(cfg: CfgNode) -> CfgNode:
    cfg = cfg.clone()
    if CDBufferMeta.__name__ == cfg.MODEL.META_ARCHITECTURE:
        cfg.MODEL.META_ARCHITECTURE = GeneralizedRCNN.__name__
    return cfg
