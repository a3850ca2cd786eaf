"""Which of its detections a model returns."""

from dataclasses import asdict, dataclass, replace

import torch
from torch import Tensor
from torchvision.ops import batched_nms


@dataclass(frozen=True)
class Limits:
    """None leaves the choice to the model."""

    min_score: float | None = None
    max_iou: float | None = None  # between two boxes of one class
    max_count: int | None = None  # per image
    classes: tuple[int, ...] | None = None  # ascending

    def over(self, defaults: "Limits") -> "Limits":
        """These limits where they are set, and otherwise the defaults."""
        return replace(defaults, **{name: value for name, value in asdict(self).items() if value is not None})

    def passing(self, boxes: Tensor, scores: Tensor, labels: Tensor) -> Tensor:
        """The indices of the finished detections that are within the limits, in their own order."""
        kept = torch.arange(len(scores), device=scores.device)
        if self.classes is not None:
            kept = kept[torch.isin(labels.long(), kept.new_tensor(self.classes))]
        if self.min_score is not None:
            kept = kept[scores[kept] >= self.min_score]
        if self.max_iou is not None:
            kept = kept[batched_nms(boxes[kept].float(), scores[kept].float(), labels[kept], self.max_iou)]
        if self.max_count is not None and len(kept) > self.max_count:
            kept = kept[scores[kept].topk(self.max_count).indices]
        return kept.sort().values

    def dropped(self, count: int, device: torch.device) -> Tensor:
        """(count,), true for each class that is not kept."""
        labels = torch.arange(count, device=device)
        return ~torch.isin(labels, labels if self.classes is None else labels.new_tensor(self.classes))

    def masked(self, logits: Tensor, background: int | None = None) -> Tensor:
        """Class logits (..., K) in which the dropped classes score 0, and the kept ones what they did.

        For a softmax give the index of its `background`, which takes over the dropped classes' share.
        """
        if self.classes is None:
            return logits
        dropped = self.dropped(logits.shape[-1], logits.device)
        masked = logits.masked_fill(dropped, -torch.inf)
        if background is not None:
            merged = dropped.clone()  # the backward pass still needs `dropped`
            merged[background] = True
            masked[..., background] = logits[..., merged].logsumexp(-1)
        return masked
