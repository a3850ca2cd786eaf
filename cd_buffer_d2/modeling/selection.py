"""Which detections a model returns, in every family: its score cut, NMS, count and classes."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from detectron2.config import CfgNode
from detectron2.modeling.meta_arch.dense_detector import DenseDetector

from ..config.limits import DENSE_MAX_IOU, DENSE_MIN_SCORE, MAX_COUNT, MAX_IOU, MIN_SCORE, given_limit
from ..config.loading import check_range
from ..config.model import class_indices, known_class_names
from ..errors import UserError
from .detector import Detector
from .families import ModuleDetector, detectron
from .families.library import LibraryModel
from .families.limits import Limits
from .families.torchvision_models import is_torchvision

logger = logging.getLogger(__name__)


def min_score(model: Detector) -> float:
    """The cut that the user's results must respect, whatever `set_min_score` has done. 0 if there is none."""
    return vars(model).get("users_min_score", limits_of(model).min_score or 0.0)


def set_min_score(model: Detector, value: float) -> None:
    """Return the detections down to this score. A plain module still applies any cut inside it."""
    vars(model)["users_min_score"] = min_score(model)
    _impose(model, Limits(min_score=value))


def keep_classes(model: Detector, indices: Iterable[int]) -> None:
    """Return only these classes, under the same indices and with the same scores.

    The others are out before a box takes its best class, and before NMS and any top-k. Only a model whose
    insides are unknown is filtered afterwards.
    """
    classes = tuple(sorted(set(indices)))
    if not classes:
        raise UserError("MODEL.KEPT_CLASSES: at least one class must be kept.")
    for index in classes:
        check_range("An index in MODEL.KEPT_CLASSES", index, 0, (model.num_classes or float("inf")) - 1)
    _impose(model, Limits(classes=classes))


def limits_of(model: Detector) -> Limits:
    """Those in force."""
    return model.limits if isinstance(model, ModuleDetector) else detectron.limits_of(model)


def select_as_configured(cfg: CfgNode, model: Detector) -> None:
    module = getattr(model, "module", None)
    dense = isinstance(module, DenseDetector)
    score = _given(cfg, [DENSE_MIN_SCORE, MIN_SCORE] if dense else [MIN_SCORE], 0, 1)
    overlap = _given(cfg, [DENSE_MAX_IOU, MAX_IOU] if dense else [MAX_IOU], 0, 1)
    count = _given(cfg, [MAX_COUNT], -1, float("inf"))
    if count == -1:  # Detectron2's way to ask for all
        count = 2**31 - 1
    if (limits := Limits(score, overlap, count)) != Limits():
        if isinstance(module, LibraryModel):
            module.allow(limits)
        elif isinstance(model, ModuleDetector) and not is_torchvision(module):
            logger.info("The limits apply to what the module returns, so they cannot loosen any inside it.")
        _impose(model, limits)
    if cfg.MODEL.KEPT_CLASSES:
        keep_classes(model, class_indices(cfg.MODEL.KEPT_CLASSES, known_class_names(cfg)))


def _given(cfg: CfgNode, keys: Sequence[str], low: float, high: float) -> Any:
    if (given := given_limit(cfg, keys)) is None:
        return None
    check_range(*given, low, high)
    return given[1]


def _impose(model: Detector, changes: Limits) -> None:
    limits = changes.over(limits_of(model))
    if isinstance(model, ModuleDetector):
        model.set_limits(limits)
    else:
        detectron.set_limits(model, limits)
