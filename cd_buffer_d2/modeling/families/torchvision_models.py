"""torchvision's own detectors, whose insides are known."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torchvision.models import detection

from ...errors import UserError
from .limits import Limits

_ONE_STAGE = detection.RetinaNet | detection.FCOS | detection.ssd.SSD
_ATTRIBUTES = {"min_score": "score_thresh", "max_iou": "nms_thresh", "max_count": "detections_per_img"}


def is_torchvision(module: Any) -> bool:
    return isinstance(module, detection.FasterRCNN | _ONE_STAGE)


def label_count(module: Any) -> int:
    """Its background included. 0 for any other model."""
    if isinstance(module, detection.FasterRCNN):
        return getattr(getattr(module.roi_heads.box_predictor, "cls_score", None), "out_features", 0)
    if isinstance(module, _ONE_STAGE):
        head = getattr(module.head, "classification_head", None)
        return getattr(head, "num_classes", getattr(head, "num_columns", 0))
    return 0


def own_limits(module: Any) -> Limits:
    return Limits(**{name: getattr(_selector(module), theirs) for name, theirs in _ATTRIBUTES.items()})


def set_limits(module: Any, limits: Limits) -> None:
    for name, theirs in _ATTRIBUTES.items():
        setattr(_selector(module), theirs, getattr(limits, name))


def resize_to(module: Any, side: int) -> None:
    if module.transform.fixed_size:
        raise UserError(
            f"This SSD is built for {module.transform.fixed_size[0]} pixels, so --imgsz cannot take effect. "
            "Leave it out."
        )
    module.transform.min_size, module.transform.max_size = (side,), side


@contextmanager
def classes_masked(module: Any, limits: Limits) -> Iterator[None]:
    """For one pass, so that the module stays one that torchvision can train and store."""
    with ExitStack() as hooks:
        if limits.classes is not None and label_count(module):
            two_stage = isinstance(module, detection.FasterRCNN)
            head = module.roi_heads.box_predictor.cls_score if two_stage else module.head.classification_head
            background = 0 if two_stage or isinstance(module, detection.ssd.SSD) else None
            hooks.enter_context(head.register_forward_hook(lambda _, __, y: limits.masked(y, background)))
        yield


def _selector(module: Any) -> Any:
    return module.roi_heads if isinstance(module, detection.FasterRCNN) else module
