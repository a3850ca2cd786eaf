"""Two sets of detections of one frame: which is the better, and what they find together."""

import torch
from detectron2.structures import Boxes, Instances, pairwise_iou
from torch import Tensor
from torch.nn import functional as F

from ..modeling.detector import frame_outputs, with_frame_outputs

SAME_OBJECT = 0.5  # IoU
POWER = 4  # a box weighs its score to this power, so that doubtful ones count for little
LOSS_WEIGHT = 0.5
# About one box at a score of 0.67. It keeps a nearly empty frame from casting a full vote.
EMPTY_MASS = 0.2
_BOX_FIELDS = {"pred_boxes", "scores", "pred_classes"}


def merit(before: Instances, after: Instances) -> Tensor:
    """The confidence that `after` gains, less a charge for what it loses on the boxes of `before`.

    Both are shares of the two sets' mean confidence. Without the charge, a correction that trades true
    boxes for as many false ones would seem harmless.
    """
    kept = F.pad(_same_object(before, after) * after.scores, (1, 0)).amax(1).minimum(before.scores)
    old, new, retained = (scores.pow(POWER).sum() for scores in (before.scores, after.scores, kept))
    return (2 * (new - old - LOSS_WEIGHT * (old - retained)) / (old + new + EMPTY_MASS)).nan_to_num(-2.0)


def fused(first: Instances, second: Instances) -> Instances:
    """Each object with its mean score, where a miss counts as 0, and its boxes averaged by score.

    Masks and keypoints are those of `first`, so a model that has them keeps to the objects of `first`.
    """
    affinity = _same_object(first, second) * first.scores[:, None] * second.scores
    best_in_second, best_in_first = (F.pad(each, (1, 0)).argmax(1) - 1 for each in (affinity, affinity.T))
    own = torch.arange(len(first), device=affinity.device)
    own = own[F.pad(best_in_first, (0, 1), value=-1)[best_in_second] == own]  # each the other's best
    theirs = best_in_second[own]

    scores, boxes = first.scores.clone(), first.pred_boxes.tensor.clone()
    scores[own] += second.scores[theirs]
    share = (second.scores[theirs] / scores[own])[:, None]
    boxes[own] = torch.lerp(boxes[own], second.pred_boxes.tensor[theirs], share.to(boxes))
    found = Instances(first.image_size, **first.get_fields() | {"pred_boxes": Boxes(boxes), "scores": scores})
    if found.get_fields().keys() == _BOX_FIELDS:
        unmatched = torch.ones_like(second.scores, dtype=torch.bool).index_fill_(0, theirs, False)
        found = Instances.cat([found, second[unmatched]])
    found.scores = found.scores / 2
    if "panoptic_seg" in frame_outputs(first):  # its segments name their objects by index
        return with_frame_outputs(found, frame_outputs(first))
    order = found.scores.argsort(descending=True, stable=True)[: max(len(first), len(second))]
    return with_frame_outputs(found[order], frame_outputs(first))


def _same_object(first: Instances, second: Instances) -> Tensor:
    overlapping = pairwise_iou(first.pred_boxes, second.pred_boxes) > SAME_OBJECT
    return overlapping & (first.pred_classes[:, None] == second.pred_classes)
