"""Detectron2's meta-architectures other than GeneralizedRCNN, and the limits on the detections of all."""

from typing import Any

import torch
from detectron2.modeling import FCOS, FastRCNNOutputLayers, RetinaNet
from detectron2.structures import Instances
from torch import nn

from ...errors import UserError
from ..detector import Detector, Inputs, rescaled, with_frame_outputs
from ..layout import Layout
from ..trunks import known_layout
from ..wrapped import WrappedDetector
from .limits import Limits


class Detectron2Detector(WrappedDetector):
    """RetinaNet, FCOS, Panoptic FPN, or a project's."""

    afterwards = Limits()  # for a project's model that selects its detections in a way of its own

    def __init__(self, model: nn.Module, input_format: str, num_classes: int) -> None:
        super().__init__()
        self.module, self.input_format, self.num_classes = model, input_format, num_classes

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


def limits_of(model: Detector) -> Limits:
    if "limits" not in vars(model):  # it is asked for at every frame, and the search takes a millisecond
        vars(model)["limits"] = Limits()
        for head in _selecting_heads(model)[-1:]:  # of a cascade, the one that selects
            own = head.test_score_thresh, head.test_nms_thresh, getattr(head, _count_attribute(head))
            vars(model)["limits"] = Limits(*own)
    return vars(model)["limits"]


def set_limits(model: Detector, limits: Limits) -> None:
    heads = _selecting_heads(model)
    vars(model)["limits"] = limits
    if not heads and isinstance(model, Detectron2Detector):
        model.afterwards = limits
    elif not heads and limits.classes is not None:
        raise UserError("MODEL.KEPT_CLASSES needs RoI heads with Detectron2's FastRCNNOutputLayers.")
    for head in heads:
        head.test_nms_thresh = limits.max_iou
        setattr(head, _count_attribute(head), limits.max_count)
        del head.test_score_thresh
        if limits.classes is None:
            head.test_score_thresh = limits.min_score
        else:  # Detectron2 compares it with scores (N, K) before NMS, so each class can have its own cut
            cuts = model.like.new_full([head.num_classes], limits.min_score or 0.0)
            cuts[limits.dropped(head.num_classes, model.device)] = torch.inf
            head.register_buffer("test_score_thresh", cuts, persistent=False)


def _selecting_heads(model: Detector) -> list[Any]:
    return [part for part in model.modules() if isinstance(part, FastRCNNOutputLayers | RetinaNet | FCOS)]


def _count_attribute(head: nn.Module) -> str:
    return "test_topk_per_image" if isinstance(head, FastRCNNOutputLayers) else "max_detections_per_image"
