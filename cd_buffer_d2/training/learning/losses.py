"""How far a student's answer for one picture is from its labels."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from detectron2.structures import Boxes, Instances
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.ops import generalized_box_iou_loss

from ...errors import UserError
from ...methods.self_training import detectron2_loss, in_training_mode
from ...modeling import Detector
from ...modeling.families import ModuleDetector
from ...tracking.overlaps import best_pairs, ious
from .boxes import SURE
from .mosaics import CUT_OFF

MIN_OVERLAP = 0.2  # of a detection with its label. Raising it mends fewer boxes around a part of an object.
NEAR = 0.35  # the IoU from which a detection is taken to be of a label's object
BOX_WEIGHT = 2.0  # Raising it fits the teacher's boxes more closely, and its scores less.
NO_GRADIENTS = (
    "The model's scores have no gradients, so it cannot learn. Give the PyTorch model itself: not an export, "
    "and with no torch.inference_mode, detach or NumPy between its layers and its scores."
)


class DetectionLoss:
    """On the final detections, which is all that the families with torchvision's convention share."""

    def __init__(self, model: ModuleDetector, classes: Sequence[int]) -> None:
        self._model, self._classes = model, classes

    def __call__(self, image: Tensor, labels: np.ndarray) -> Tensor | None:
        """For a model's input (C, H, W), and labels in its pixels. None if nothing is detected."""
        found = self._detections(image)
        boxes, scores = found["boxes"].float(), found["scores"].float().clamp(1e-6, 1 - 1e-6)
        if not len(scores):
            return None
        if not scores.requires_grad:
            raise UserError(NO_GRADIENTS)
        if not (scores.isfinite().all() and boxes.isfinite().all()):
            return None
        classes = found["labels"].cpu().numpy()
        overlaps = ious(boxes.detach().cpu().numpy(), labels["box"])  # (detections, labels)
        fits = (overlaps > MIN_OVERLAP) & (classes[:, None] == labels["label"]) & (labels["score"] > 0)
        rows, columns = best_pairs(fits * overlaps**2 * scores.detach().sqrt().cpu().numpy()[:, None])

        # A class that is not taught is left alone, except where it takes an object from one that is.
        counts = np.isin(classes, self._classes) | (overlaps[:, labels["score"] >= SURE] > NEAR).any(1)
        counts &= ~(overlaps[:, labels["score"] == CUT_OFF] > NEAR).any(1)
        wanted = np.zeros(len(scores))
        counts[rows], wanted[rows] = True, labels["score"][columns]
        targets, weights = scores.new_tensor(wanted), scores.new_tensor(counts)
        misplaced = generalized_box_iou_loss(boxes[rows], boxes.new_tensor(labels["box"][columns].copy()))
        loss = F.binary_cross_entropy(scores, targets, weights, reduction="sum")
        loss = loss + BOX_WEIGHT * (misplaced * targets[rows] ** 2).sum()
        return loss / max(float(labels["score"].clip(0).sum()), 1)

    def _detections(self, image: Tensor) -> dict[str, Tensor]:
        def record(*_: Any) -> None:
            torch.set_grad_enabled(True)  # the model's own forward may have turned it off

        with torch.enable_grad(), ExitStack() as hooks:
            for layer in self._model.modules():
                if isinstance(layer, nn.Conv2d):
                    hooks.enter_context(layer.register_forward_pre_hook(record))
            [found] = self._model.outputs_for([{"image": image}])
        return {key: torch.as_tensor(found[key]) for key in ("boxes", "scores", "labels")}


class Detectron2Loss:
    """The model's own, which also teaches the proposals that a final detection never shows to be missing."""

    def __init__(self, model: Detector) -> None:
        self._model = in_training_mode(model)

    def __call__(self, image: Tensor, labels: np.ndarray) -> Tensor | None:
        objects = labels[labels["score"] >= SURE]
        boxes, classes = (torch.tensor(objects[name].copy()) for name in ("box", "label"))
        truth = Instances(tuple(image.shape[1:]), gt_boxes=Boxes(boxes), gt_classes=classes)
        return detectron2_loss(self._model, image, truth)


def loss_for(model: Detector, classes: Sequence[int]) -> DetectionLoss | Detectron2Loss:
    return DetectionLoss(model, classes) if isinstance(model, ModuleDetector) else Detectron2Loss(model)
