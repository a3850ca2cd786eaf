"""Detectron2's meta-architectures other than GeneralizedRCNN: RetinaNet, FCOS, Panoptic FPN, a project's."""

from typing import Any

import torch
from detectron2.structures import Instances
from torch import nn

from ...errors import UserError
from ..detector import Inputs, rescaled, with_frame_outputs
from ..layout import Layout
from ..trunks import known_layout
from ..wrapped import WrappedDetector


class Detectron2Detector(WrappedDetector):
    def __init__(self, model: nn.Module, input_format: str, num_classes: int) -> None:
        super().__init__()
        self.module, self.input_format, self.num_classes = model, input_format, num_classes

    def open_layout(self) -> Layout:
        if layout := known_layout(getattr(self.module, "backbone", self.module)):
            self.module.to(memory_format=torch.channels_last)
        return layout or super().open_layout()

    def forward(self, inputs: Inputs) -> list[dict[str, Any]]:
        return self.module(inputs)

    def boxes_in(self, inputs: Inputs) -> list[Instances]:
        outputs = self(inputs)
        if not all("instances" in output and output["instances"].has("pred_boxes") for output in outputs):
            raise UserError(f"{type(self.module).__name__} gives no boxes. Use an object detector.")
        found = [with_frame_outputs(output.pop("instances"), output) for output in outputs]
        pairs = zip(found, inputs, strict=True)
        return [rescaled(each, tuple(entry["image"].shape[1:])) for each, entry in pairs]
