"""The subtractive buffer: a score per channel, and the masks that follow from it (eq. 4, 6-8, 10, 11)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...modeling import NormSite

# A channel counts as nearly unused if its |gamma| is below this share of the network's median.
UNUSED_GAMMA = 0.1


class MaskScores(nn.Module):
    """The scores of all adapted layers in one vector, so that each equation is one operation."""

    tie_order: Tensor

    def __init__(self, sites: Sequence[NormSite], masked_share: float, only_unused: bool = False) -> None:
        """With `only_unused`, no more channels are off than the source model nearly leaves unused."""
        super().__init__()
        self.sites = list(sites)
        self.scores = nn.Parameter(self._gammas())
        count = len(self.scores)
        # 0.05 * 60 is a little over 3 in floating point.
        self.masked_count = min(math.ceil(round(masked_share * count, 9)), count - 1)
        if only_unused:
            unused = int((self.scores < UNUSED_GAMMA * self.scores.median()).sum())
            self.masked_count = min(self.masked_count, unused)
        # Equal scores are ranked in a fixed random order; in layer order they would switch off whole layers.
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        self.register_buffer("tie_order", order.to(self.scores.device))
        self.rank()

    @torch.no_grad()
    def rank(self, limit: float = math.inf) -> None:
        """Set the threshold `tau` (eq. 7) and the `hard` mask (eq. 6) from the current scores.

        A channel whose score is not below `limit` stays on, whatever its rank.
        """
        magnitudes = self.scores.abs()
        ascending, order = magnitudes[self.tie_order].sort(stable=True)
        self.tau = ascending[self.masked_count]
        self.hard = torch.ones_like(self.scores).index_fill_(0, self.tie_order[order[: self.masked_count]], 0)
        self.hard.masked_fill_(magnitudes >= limit, 1)
        self._edge = self.tau.clamp(max=limit)  # where `hard` changes

    def soft_mask(self, temperature: float) -> Tensor:
        """Around `tau` even under a limit, which would otherwise close the additive buffer's gate."""
        return torch.sigmoid((self.scores.abs() - self.tau) / temperature)

    def straight_through_mask(self, temperature: float) -> Tensor:
        """The hard mask's values with the soft mask's gradient (eq. 8)."""
        soft = torch.sigmoid((self.scores.abs() - self._edge) / temperature)
        return self.hard + (soft - soft.detach())

    @torch.no_grad()
    def reactivate(self, probability: float, generator: torch.Generator, fresh: Tensor | None = None) -> None:
        """Give each masked channel a chance to start again from `fresh`, or its current |gamma| (eq. A.1)."""
        drawn = torch.rand(len(self.scores), generator=generator) < probability
        chosen = drawn.to(self.scores.device, non_blocking=True) & (self.hard == 0)
        self.scores.copy_(torch.where(chosen, self._gammas() if fresh is None else fresh, self.scores))

    def by_site(self, values: Tensor) -> dict[NormSite, Tensor]:
        """Split a vector over all channels into each layer's (C,) part."""
        return dict(zip(self.sites, values.split([site.channels for site in self.sites]), strict=True))

    def _gammas(self) -> Tensor:
        return torch.cat([site.norm.weight.detach() for site in self.sites]).abs()


def inverse_mask(soft: Tensor, scale: float, minmax: bool) -> Tensor:
    """The additive buffer's (C,) gate from one layer's soft mask (eq. 11)."""
    inverse = 1 - soft
    if minmax:
        inverse = (inverse - inverse.min()) / (inverse.max() - inverse.min()).clamp(min=1e-8)
    return scale * inverse
