"""Which of two sets of detections of one frame is the better, as far as their scores tell."""

from dataclasses import dataclass

import torch
from detectron2.structures import Instances, pairwise_iou
from torch import Tensor
from torch.nn import functional as F

SAME_PLACE = 0.5  # IoU. Raising it takes more shifted boxes for lost ones.
POWER = 4  # a box weighs its score to this power. Raising it trusts sure boxes more, and ignores faint ones.
LOSS_WEIGHT = 0.5  # Raising it protects the boxes of a strong detector, and denies help to a weak one.
# Both are shares of the mass of one box with the detector's best score, whose scale therefore cancels.
DAMPING = 0.25  # Raising it gives sparse frames less of a vote.
EMPTY = 0.002  # below this a frame has no vote. Raising it waits for surer objects before any verdict.


@dataclass(frozen=True)
class Masses:
    """The masses of two sets of boxes, and how much of the first set's the second retains."""

    before: float
    after: float
    retained: float
    best_score: float

    @classmethod
    def of(cls, before: Instances, after: Instances) -> "Masses":
        kept = F.pad(same_object(before, after) * after.scores, (1, 0)).amax(1).minimum(before.scores)
        masses = [scores.float().pow(POWER).sum() for scores in (before.scores, after.scores, kept)]
        best = F.pad(torch.cat([before.scores, after.scores]).float(), (1, 0)).nan_to_num().amax()
        return cls(*torch.stack([*masses, best]).tolist())

    def merit(self, best_score: float) -> float | None:
        """The gain in mass, less a charge for what is lost, over the mean mass. None for an empty frame.

        Without the charge, a correction that trades true boxes for as many false ones would seem harmless.
        """
        gain = self.after - self.before - LOSS_WEIGHT * (self.before - self.retained)
        if gain != gain:  # a NaN among the scores
            return -2.0
        if is_empty(max(self.before, self.after), best_score):
            return None
        return 2 * gain / (self.before + self.after + DAMPING * best_score**POWER)


def mass_of(found: Instances) -> float:
    return float(found.scores.float().pow(POWER).sum())


def is_empty(mass: float, best_score: float) -> bool:
    return mass <= EMPTY * best_score**POWER


def same_place(first: Instances, second: Instances) -> Tensor:
    return pairwise_iou(first.pred_boxes, second.pred_boxes) > SAME_PLACE


def same_object(first: Instances, second: Instances) -> Tensor:
    return same_place(first, second) & (first.pred_classes[:, None] == second.pred_classes)
