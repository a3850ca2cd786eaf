"""What all of Detectron2's models share: their limits, losses, files and predictor."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.engine import DefaultPredictor
from detectron2.modeling import FCOS, FastRCNNOutputLayers, GeneralizedRCNN, ResNet, RetinaNet
from detectron2.structures import Instances
from detectron2.utils.events import EventStorage
from torch import Tensor, nn

from ....config.model import RANDOM_WEIGHTS
from ....errors import UserError
from ...detector import IGNORED, RECORD, SURE, Detector, StockPredictor, plain_weights, save_checkpoint
from ...limits import Limits
from ...runtime import Part


class Detectron2Family(Detector):
    runtime_unasked = True

    def selecting_heads(self) -> list[Any]:
        return [part for part in self.modules() if isinstance(part, FastRCNNOutputLayers | RetinaNet | FCOS)]

    def own_limits(self) -> Limits:
        for head in self.selecting_heads()[-1:]:  # of a cascade, the one that selects
            return Limits(head.test_score_thresh, head.test_nms_thresh, getattr(head, _count_attribute(head)))
        return Limits()

    def apply_limits(self) -> None:
        limits, heads = self.limits, self.selecting_heads()
        if not heads and limits.classes is not None:
            raise UserError("MODEL.KEPT_CLASSES needs RoI heads with Detectron2's FastRCNNOutputLayers.")
        for head in heads:
            head.test_nms_thresh = limits.max_iou
            setattr(head, _count_attribute(head), limits.max_count)
            del head.test_score_thresh
            if limits.classes is None:
                head.test_score_thresh = limits.min_score
            else:  # Detectron2 compares it with scores (N, K) before NMS, so each class can have its own cut
                cuts = self.like.new_full([head.num_classes], limits.min_score or 0.0)
                cuts[limits.dropped(head.num_classes, self.device)] = torch.inf
                head.register_buffer("test_score_thresh", cuts, persistent=False)

    def runtime_parts(self, fast: bool) -> list[Part]:
        # In 8 bits a ResNet keeps its AP50. YOLOv8n loses 2 points.
        fast = fast and isinstance(self.layout.trunk, ResNet) and self.layout.has_batch_norm
        parts = {"backbone": fast, "proposal_generator.rpn_head": False, "head": False}
        layers = dict(self.network.named_modules())
        return [Part(layers[name], fast=fast) for name, fast in parts.items() if name in layers]

    def training_loss(self, image: Tensor, labels: Instances, classes: Collection[int]) -> Tensor:
        """The model's own, which also teaches the proposals. It leaves the model in training mode."""
        network = self.train().network
        network.vis_period = 0
        if isinstance(network, GeneralizedRCNN):
            network.roi_heads.mask_on = network.roi_heads.keypoint_on = False
        for layer in self.modules():
            if hasattr(layer, "running_mean"):
                layer.eval()
        objects = labels[(labels.gt_scores >= SURE).nonzero().flatten()]
        inputs = [{"image": _without_the_ignored(image, labels), "instances": objects}]
        is_panoptic = hasattr(network, "sem_seg_head")  # whose own pass wants a label for every pixel
        try:
            with EventStorage():  # Detectron2's losses log to one
                losses = GeneralizedRCNN.forward(network, inputs) if is_panoptic else network(inputs)
        except FloatingPointError:  # the RPN's answer to a non-finite value; the caller skips the step
            return self.like.new_tensor(torch.nan)
        return sum(losses.values(), self.like.new_zeros(()))

    def export(self, cfg: CfgNode, folder: Path, record: dict[str, Any]) -> Path:
        return save_checkpoint({"model": plain_weights(self.network), RECORD: record}, folder / "model.pth")

    def stock_predictor(self, cfg: CfgNode) -> StockPredictor | None:
        return None if cfg.MODEL.LAZY_CONFIG or cfg.MODEL.WEIGHTS == RANDOM_WEIGHTS else DefaultPredictor(cfg)


def _without_the_ignored(image: Tensor, labels: Instances) -> Tensor:
    """Detectron2's losses take whatever has no label for background, so an ignored box is painted over."""
    hidden = torch.zeros_like(image[0], dtype=torch.bool)
    for chosen, value in ((labels.gt_scores == IGNORED, True), (labels.gt_scores >= SURE, False)):
        for left, top, right, bottom in labels.gt_boxes.tensor[chosen].round().int().clamp(min=0).tolist():
            hidden[top:bottom, left:right] = value
    return torch.where(hidden, image.float().mean().to(image.dtype), image)


def _count_attribute(head: nn.Module) -> str:
    return "test_topk_per_image" if isinstance(head, FastRCNNOutputLayers) else "max_detections_per_image"
