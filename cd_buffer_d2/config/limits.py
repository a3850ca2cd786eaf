"""The keys that limit a model's detections. Until one is set, the family's own default holds."""

from collections.abc import Sequence
from functools import cache
from operator import attrgetter
from typing import Any

from detectron2.config import CfgNode, get_cfg

MIN_SCORE = "MODEL.ROI_HEADS.SCORE_THRESH_TEST"
MAX_IOU = "MODEL.ROI_HEADS.NMS_THRESH_TEST"
MAX_COUNT = "TEST.DETECTIONS_PER_IMAGE"
# For the score, the overlap and the count. Detectron2's one-stage models answer to their own keys first.
LIMIT_KEYS: tuple[tuple[str, ...], ...] = ((MIN_SCORE,), (MAX_IOU,), (MAX_COUNT,))
DENSE_LIMIT_KEYS = (
    ("MODEL.RETINANET.SCORE_THRESH_TEST", MIN_SCORE),
    ("MODEL.RETINANET.NMS_THRESH_TEST", MAX_IOU),
    (MAX_COUNT,),
)
ALL_LIMIT_KEYS = tuple(key for keys in DENSE_LIMIT_KEYS for key in keys)


def note_limit(cfg: CfgNode, key: str) -> None:
    """Remember that `key` was set, which its value does not show if that is Detectron2's default."""
    if key in ALL_LIMIT_KEYS and "GIVEN_LIMITS" in cfg.MODEL:
        cfg.MODEL.GIVEN_LIMITS = tuple(sorted({*cfg.MODEL.GIVEN_LIMITS, key}))


def given_limit(cfg: CfgNode, keys: Sequence[str]) -> tuple[str, Any] | None:
    """The first of `keys` that was set, and its value. An override comes before a file's entry."""
    overridden = [key for key in keys if key in cfg.MODEL.GIVEN_LIMITS]
    changed = [key for key in keys if attrgetter(key)(cfg) != attrgetter(key)(_stock_config())]
    return next(((key, attrgetter(key)(cfg)) for key in (*overridden, *changed)), None)


@cache
def _stock_config() -> CfgNode:
    return get_cfg()
