"""RoIAlign of the model's own detections, shared by all layers of one stride."""

from collections.abc import Sequence

import torch
from detectron2.structures import Instances
from torch import Tensor
from torch.nn import functional as F
from torchvision.ops import roi_align

ROI_SIZE = 7
MIN_SCORE = 0.5
_SAMPLES = 2  # per bin and axis


class RoIPooler:
    """Equals ROIAlign(7, 1 / stride, sampling_ratio=2, aligned=True).

    On a CPU, pooling is a weighted sum of 16 cells per bin. The cells and weights are worked out once per
    stride, and the features are read where they lie: torchvision would copy channels-last ones.
    """

    def __init__(self, detections: Sequence[Instances]) -> None:
        scores = torch.cat([found.scores for found in detections])
        images = torch.cat([torch.full_like(found.pred_classes, i) for i, found in enumerate(detections)])
        kept = (scores > MIN_SCORE).nonzero().flatten()
        self.boxes = torch.cat([found.pred_boxes.tensor for found in detections])[kept]  # (M, 4)
        self.classes = torch.cat([found.pred_classes for found in detections])[kept]  # (M,)
        self.images = images[kept]  # (M,)
        self._taps: dict[tuple[int, int, int], tuple[Tensor, Tensor]] = {}

    def __call__(self, x: Tensor, stride: int) -> Tensor:
        """Features (N, C, H, W) give (M, C, 7, 7), in float32 at least."""
        _, channels, height, width = x.shape
        if x.device.type != "cpu":
            rois = torch.cat([self.images[:, None], self.boxes], 1).float()
            return roi_align(x.float(), rois, ROI_SIZE, 1 / stride, _SAMPLES, aligned=True)
        if (stride, height, width) not in self._taps:
            self._taps[stride, height, width] = self._find_taps(stride, height, width)
        cells, weights = self._taps[stride, height, width]
        table = x.permute(0, 2, 3, 1).reshape(-1, channels)
        pooled = F.embedding_bag(cells, table, mode="sum", per_sample_weights=weights.to(x.dtype))
        pooled = pooled.view(-1, ROI_SIZE, ROI_SIZE, channels).permute(0, 3, 1, 2)
        return pooled.to(torch.promote_types(x.dtype, torch.float32))

    def _find_taps(self, stride: int, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Flat cell indices and their weights, each (M * 49, 16)."""
        left, top, right, bottom = (self.boxes / stride - 0.5).unbind(1)
        (rows, down), (columns, across) = _axis_taps(top, bottom, height), _axis_taps(left, right, width)
        rows = (rows + self.images[:, None, None] * height) * width
        cells = rows[:, :, None, :, None] + columns[:, None, :, None, :]
        weights = down[:, :, None, :, None] * across[:, None, :, None, :]
        return cells.flatten(3).flatten(0, 2), weights.flatten(3).flatten(0, 2)


def _axis_taps(start: Tensor, end: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Along one axis, each bin's cells and weights: (M, 7, 4)."""
    fractions = ((torch.arange(ROI_SIZE * _SAMPLES) + 0.5) / (ROI_SIZE * _SAMPLES)).view(ROI_SIZE, -1)
    points = start[:, None, None] + (end - start)[:, None, None] * fractions
    share = ((points >= -1) & (points <= length)) / _SAMPLES  # a point further outside counts as zero
    points = points.clamp(0, length - 1)
    low = points.floor()
    cells = torch.cat([low, (low + 1).clamp(max=length - 1)], dim=2).long()
    return cells, torch.cat([(1 - (points - low)) * share, (points - low) * share], dim=2)
