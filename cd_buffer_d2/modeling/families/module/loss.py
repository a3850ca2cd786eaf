"""A training loss on final detections, which is all that models with torchvision's convention share."""

from collections.abc import Collection

import torch
from detectron2.structures import Instances
from torch import Tensor
from torch.nn import functional as F
from torchvision.ops import box_iou, generalized_box_iou_loss

from ....boxes import best_pairs, ious
from ....errors import UserError
from ...detector import IGNORED, SURE

MIN_OVERLAP = 0.2  # of a detection with its label. Raising it mends fewer boxes around a part of an object.
NEAR = 0.35  # the IoU from which a detection is taken to be of a label's object
INSIDE = 0.5  # the share of a detection within an ignored region from which it teaches nothing
BOX_WEIGHT = 2.0  # Raising it fits the labels' boxes more closely, and their scores less.
NO_GRADIENTS = (
    "The model's scores have no gradients, so it cannot learn. Give the PyTorch model itself: not an export, "
    "and with no torch.inference_mode, detach or NumPy between its layers and its scores."
)


def detection_loss(
    boxes: Tensor, scores: Tensor, classes: Tensor, labels: Instances, taught: Collection[int]
) -> Tensor | None:
    """As `Detector.training_loss`."""
    boxes, scores = boxes.float(), scores.float().clamp(1e-6, 1 - 1e-6)
    if len(scores) and not scores.requires_grad:
        raise UserError(NO_GRADIENTS)
    if not (len(scores) and scores.isfinite().all() and boxes.isfinite().all()):
        return None
    labels = labels.to(scores.device)
    places, wanted = labels.gt_boxes.tensor, labels.gt_scores
    overlaps = box_iou(boxes.detach(), places)  # (detections, labels)
    fits = (overlaps > MIN_OVERLAP) & (classes[:, None] == labels.gt_classes) & (wanted > 0)
    affinity = (fits * overlaps**2 * scores.detach().sqrt()[:, None]).nan_to_num()
    rows, columns = map(torch.from_numpy, best_pairs(affinity.cpu().numpy()))

    # A class that is not taught is left alone, except where it takes an object from one that is.
    counts = torch.isin(classes, classes.new_tensor(list(taught)))
    counts |= (overlaps[:, wanted >= SURE] > NEAR).any(1)
    inside = ious(boxes.detach().cpu().numpy(), places[wanted == IGNORED].cpu().numpy(), inside=True)
    counts &= ~(overlaps[:, wanted == IGNORED] > NEAR).any(1) & ~counts.new_tensor((inside > INSIDE).any(1))
    targets = torch.zeros_like(scores)
    counts[rows], targets[rows] = True, wanted[columns]
    loss = F.binary_cross_entropy(scores, targets, counts.float(), reduction="sum")
    misplaced = generalized_box_iou_loss(boxes[rows], places[columns])
    objects = wanted.clamp(min=0).sum().clamp(min=1)
    return (loss + BOX_WEIGHT * (misplaced * targets[rows] ** 2).sum()) / objects
