"""The KL divergence from source Gaussians to target ones that differ only in their running means."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ...distributed import total
from ...statistics.gaussians import membership

# From the number of new rows in each group (K,) to the share of the way that its mean moves.
Rate = Callable[[Tensor], Tensor | float]


class MeanAlignment(nn.Module):
    """Follows the target means of K groups. Calling it moves them, and gives the summed divergence.

    `precision` is the inverse of the source covariance: (K, C, C), or its diagonal (K, C).
    A group whose divergence reaches `limit` is left out, and its mean stays where it was.
    """

    def __init__(self, source_mean: Tensor, precision: Tensor, rate: Rate, limit: float = math.inf) -> None:
        super().__init__()
        self.source_mean, self.precision, self.rate, self.limit = source_mean, precision, rate, limit
        self.mean = nn.Buffer(source_mean.clone())  # (K, C)
        self.seen = nn.Buffer(source_mean.new_zeros(len(source_mean), dtype=torch.long))  # (K,) rows so far

    def forward(self, features: Tensor, groups: Tensor | None = None) -> Tensor:
        """Rows (M, C) with their groups (M,). The gradient reaches these rows, and no earlier ones."""
        members = membership(features, groups, len(self.mean)).T
        counts = total(members.sum(1))
        batch_mean = total(members @ features) / counts.clamp(min=1)[:, None]
        moved = self.mean + (self.rate(counts) * (counts > 0))[:, None] * (batch_mean - self.mean)
        divergences = self._divergences(moved - self.source_mean)
        left_out = (counts == 0) | (divergences >= self.limit)
        self.mean.copy_(torch.where(left_out[:, None], self.mean, moved.detach()))
        self.seen.add_(counts.long())
        return (self.weights() * divergences.masked_fill(left_out, 0)).sum()

    def weights(self) -> Tensor | float:
        return 1.0

    def _divergences(self, gap: Tensor) -> Tensor:
        diagonal = self.precision.ndim == 2
        scaled = gap * self.precision if diagonal else torch.bmm(gap[:, None], self.precision)[:, 0]
        return (scaled * gap).sum(1) / 2


class ClassAlignment(MeanAlignment):
    """The groups are classes, and those that have been rare in the stream weigh more (Yoo et al., 2024)."""

    def weights(self) -> Tensor:
        seen = self.seen.clamp(min=1).to(self.mean.dtype)
        return (torch.log(seen.max() / seen) + 0.01).clamp(max=10).square()
