"""Warns when the paper's rule switches off channels that the model needs."""

import copy
import logging
from collections.abc import Mapping, Sequence

import torch
from detectron2.structures import Instances, pairwise_iou
from torch import Tensor
from torch.nn import functional as F

from ...errors import UserError
from ...modeling import Detector, ImageSizes, NormSite

logger = logging.getLogger(__name__)

# The first frames, each run with and without the mask. Raising it steadies the verdict, and slows the start.
FRAMES = 8
# The share of the detections that may change without a warning. Raising it hides milder damage.
MUCH = 0.2
_SAME_PLACE = 0.5  # IoU
_DAMPING = 0.25  # one box with a score of 0.5, so that a few doubtful boxes raise no alarm


class FirstMaskCheck:
    """A frame hook. It runs a copy of the source model, which no method's hook or update reaches."""

    def __init__(self, model: Detector, masks: Mapping[NormSite, Tensor]) -> None:
        self._masks = {site.name: mask for site, mask in masks.items()}
        self._pairs: list[tuple[Instances, Instances]] = []
        self._model: Detector | None = None
        try:
            self._model = copy.deepcopy(model)
        except UserError:
            logger.warning("The model cannot be copied, so CD-Buffer's first mask is not checked for damage.")

    def __call__(self, frames: list[Tensor]) -> None:
        if self._model is None or not frames:
            return
        frames = frames[: FRAMES - len(self._pairs)]
        plain, masked = (_detect(self._model, frames, masks) for masks in ({}, self._masks))
        self._pairs += zip(plain, masked, strict=True)
        if len(self._pairs) < FRAMES:
            return
        if (change := changed_share(self._pairs)) > MUCH:
            logger.warning(
                "CD-Buffer's first mask changes %.0f%% of the detections, as this model uses channels with "
                "a small |gamma|. TTA.CD_BUFFER.LITERAL False switches off only those that it can spare.",
                100 * change,
            )
        self._model, self._pairs = None, []


@torch.no_grad()
def _detect(model: Detector, frames: list[Tensor], masks: Mapping[str, Tensor]) -> list[Instances]:
    for site in model.layout.norms:
        site.norm.mask = masks.get(site.name)
    inputs = [{"image": frame[: 1 if model.input_format == "L" else 3]} for frame in frames]
    sizes = tuple((frame.shape[1], frame.shape[2]) for frame in frames)
    return model.detect(inputs, ImageSizes(sizes, sizes), torch.float32, False).detections


def changed_share(pairs: Sequence[tuple[Instances, Instances]]) -> float:
    """The share of the confidence that two detectors do not have in common. A box weighs its score²."""
    masses = []
    for first, second in pairs:
        same = pairwise_iou(first.pred_boxes, second.pred_boxes) > _SAME_PLACE
        same &= first.pred_classes[:, None] == second.pred_classes
        common = F.pad(same * second.scores, (1, 0)).amax(1).minimum(first.scores)
        masses.append(torch.stack([each.square().sum() for each in (first.scores, second.scores, common)]))
    *own, shared = torch.stack(masses).sum(0).tolist()
    return (max(own) - shared) / (max(own) + _DAMPING)
