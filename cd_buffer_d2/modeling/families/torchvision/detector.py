"""torchvision's own detectors, whose insides are known."""

from collections.abc import Sequence
from typing import Any

from torchvision.models import detection

from ....errors import UserError
from ...detector import Inputs
from ...limits import Limits
from ...runtime import Part
from ..module import ModuleDetector

_ONE_STAGE = detection.RetinaNet | detection.FCOS | detection.ssd.SSD
_ATTRIBUTES = {"min_score": "score_thresh", "max_iou": "nms_thresh", "max_count": "detections_per_img"}


class TorchvisionDetector(ModuleDetector):
    resizes = True

    def __init__(self, model: Any, names: Any = None) -> None:
        super().__init__(model, names)
        self.num_classes = label_count(model)
        coco = detection.FasterRCNN_ResNet50_FPN_Weights.COCO_V1.meta["categories"]
        if not self.class_names and self.num_classes == len(coco):
            self.class_names = tuple(coco)

    @classmethod
    def claims(cls, model: Any) -> bool:
        return isinstance(model, detection.FasterRCNN | _ONE_STAGE)

    def own_limits(self) -> Limits:
        return Limits(**{name: getattr(self._selector(), theirs) for name, theirs in _ATTRIBUTES.items()})

    def allow(self, asked: Limits) -> None:
        """It takes any."""

    def apply_limits(self) -> None:
        for name, theirs in _ATTRIBUTES.items():
            setattr(self._selector(), theirs, getattr(self.limits, name))

    def limits_left(self) -> Limits:
        return Limits(classes=self.limits.classes)  # its class head may be one of the user's

    def resize_to(self, side: int) -> None:
        transform = self.module.transform
        if transform.fixed_size:
            raise UserError(
                f"This SSD is built for {transform.fixed_size[0]} pixels, so --imgsz cannot take effect. "
                "Leave it out."
            )
        transform.min_size, transform.max_size = (side,), side

    def runtime_parts(self, fast: bool) -> list[Part]:
        return [Part(self.module.backbone)]

    def outputs_for(self, inputs: Inputs) -> Sequence[Any]:
        """Classes are masked for one pass, so that torchvision can still train and store the module."""
        module, limits = self.module, self.limits
        if limits.classes is None or not label_count(module):
            return super().outputs_for(inputs)
        two_stage = isinstance(module, detection.FasterRCNN)
        head = module.roi_heads.box_predictor.cls_score if two_stage else module.head.classification_head
        background = 0 if two_stage or isinstance(module, detection.ssd.SSD) else None
        with head.register_forward_hook(lambda _, __, y: limits.masked(y, background)):
            return super().outputs_for(inputs)

    def _selector(self) -> Any:
        return getattr(self.module, "roi_heads", self.module)


def label_count(module: Any) -> int:
    """Its background included. 0 for any other model."""
    if isinstance(module, detection.FasterRCNN):
        return getattr(getattr(module.roi_heads.box_predictor, "cls_score", None), "out_features", 0)
    if isinstance(module, _ONE_STAGE):
        head = getattr(module.head, "classification_head", None)
        return getattr(head, "num_classes", getattr(head, "num_columns", 0))
    return 0
