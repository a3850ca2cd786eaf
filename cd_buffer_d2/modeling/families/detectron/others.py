"""Detectron2's meta-architectures other than GeneralizedRCNN."""

from typing import Any

from detectron2.modeling.meta_arch.dense_detector import DenseDetector
from detectron2.structures import Instances
from torch import nn

from ....config.limits import DENSE_LIMIT_KEYS
from ....errors import UserError
from ...detector import Inputs, rescaled, with_frame_outputs
from ...layout import Layout
from ...limits import Limits
from ...trunks import known_layout
from ...wrapped import WrappedDetector
from .family import Detectron2Family


class Detectron2Detector(WrappedDetector, Detectron2Family):
    """RetinaNet, FCOS, Panoptic FPN, or a project's."""

    afterwards = Limits()  # for a project's model that selects its detections in a way of its own

    def __init__(self, model: nn.Module, input_format: str, num_classes: int) -> None:
        super().__init__()
        self.module, self.input_format, self.num_classes = model, input_format, num_classes
        if isinstance(model, DenseDetector):
            self.limit_keys = DENSE_LIMIT_KEYS

    def apply_limits(self) -> None:
        if self.selecting_heads():
            super().apply_limits()
        else:
            self.afterwards = self.limits

    def open_layout(self) -> Layout:
        if layout := known_layout(getattr(self.module, "backbone", self.module)):
            self.lay_out_kernels()
        return layout or super().open_layout()

    def forward(self, inputs: Inputs) -> list[dict[str, Any]]:
        return self.module(inputs)

    def boxes_in(self, inputs: Inputs) -> list[Instances]:
        outputs = self(inputs)
        if not all("instances" in output and output["instances"].has("pred_boxes") for output in outputs):
            raise UserError(f"{type(self.module).__name__} gives no boxes. Use an object detector.")
        found = [with_frame_outputs(self._limited(output.pop("instances")), output) for output in outputs]
        pairs = zip(found, inputs, strict=True)
        return [rescaled(each, tuple(entry["image"].shape[1:])) for each, entry in pairs]

    def _limited(self, found: Instances) -> Instances:
        if self.afterwards == Limits():
            return found
        return found[self.afterwards.passing(found.pred_boxes.tensor, found.scores, found.pred_classes)]
