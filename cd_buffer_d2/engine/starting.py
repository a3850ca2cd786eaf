"""What a run starts from: the source model, and any saved state."""

import logging
from collections.abc import Mapping
from typing import Any

from detectron2.config import CfgNode
from detectron2.utils import comm

from ..errors import UserError
from ..methods.learnt import LearntState
from ..methods.registry import METHOD_REGISTRY, resolved
from ..pipeline import Pipeline
from ..storage.formats import ADAPTED_STATE

logger = logging.getLogger(__name__)


def with_start(cfg: CfgNode, rules: Mapping[str, Any] | None = None) -> CfgNode:
    """The resolved config. TTA.STATE brings its rules, and its method unless one is named."""
    path, brought = cfg.TTA.STATE, {}
    if path and LearntState.is_in(path):
        if comm.get_world_size() > 1:
            raise UserError(f"{path} is a learnt state, which one process scores. Leave out --num-gpus.")
        brought = {"TTA.METHOD": "auto"}  # as in `predict`
    elif path:
        _, header = ADAPTED_STATE.load(path, "Give a state that adapt, predict or learn has written.")
        brought = header["settings"]
    named = {"TTA.METHOD": cfg.TTA.METHOD} if cfg.TTA.METHOD else {}
    return resolved(cfg, {**brought, **named, **(rules or {})})


def load_start(pipeline: Pipeline) -> None:
    if path := pipeline.given.TTA.STATE:
        pipeline.load(path)
        pipeline.end_tracks()


def log_departures(cfg: CfgNode) -> None:
    if found := METHOD_REGISTRY.get(cfg.TTA.METHOD).departures(cfg):
        logger.info("%s departs from the paper: %s.", cfg.TTA.METHOD, "; ".join(found))
