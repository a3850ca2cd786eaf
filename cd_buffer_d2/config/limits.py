"""The keys that limit a model's detections. Until one is set, the family's own default holds."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from detectron2.config import CfgNode, get_cfg

MIN_SCORE = "MODEL.ROI_HEADS.SCORE_THRESH_TEST"
MAX_IOU = "MODEL.ROI_HEADS.NMS_THRESH_TEST"
MAX_COUNT = "TEST.DETECTIONS_PER_IMAGE"
# Detectron2's one-stage models answer to these as well, and first.
DENSE_MIN_SCORE = "MODEL.RETINANET.SCORE_THRESH_TEST"
DENSE_MAX_IOU = "MODEL.RETINANET.NMS_THRESH_TEST"
LIMIT_KEYS = (MIN_SCORE, MAX_IOU, MAX_COUNT, DENSE_MIN_SCORE, DENSE_MAX_IOU)


def note_limit(cfg: CfgNode, key: str) -> None:
    """Remember that `key` was set, which its value does not show if that is Detectron2's default."""
    if key in LIMIT_KEYS and "GIVEN_LIMITS" in cfg.MODEL:
        cfg.MODEL.GIVEN_LIMITS = tuple(sorted({*cfg.MODEL.GIVEN_LIMITS, key}))


def given_limit(cfg: CfgNode, keys: Sequence[str]) -> tuple[str, Any] | None:
    """The first of `keys` that was set, and its value. An override comes before a file's entry."""
    overridden = [key for key in keys if key in cfg.MODEL.GIVEN_LIMITS]
    changed = [key for key in keys if _value_of(cfg, key) != _value_of(_stock_config(), key)]
    return next(((key, _value_of(cfg, key)) for key in (*overridden, *changed)), None)


def _value_of(node: Any, key: str) -> Any:
    for name in key.split("."):
        node = node[name]
    return node


@cache
def _stock_config() -> CfgNode:
    return get_cfg()
