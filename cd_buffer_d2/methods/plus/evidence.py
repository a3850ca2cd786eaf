"""The rule that all corrections share: act on a difference only as far as chance cannot explain it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...distributed import total

# However many frames are seen, another road differs from the source by this share of the frames' variance.
ROAD_SHARE = 0.02


@dataclass(frozen=True)
class Evidence:
    """The distinct frames that the running statistics rest on, over all processes."""

    count: float = 0  # this batch's included
    news: int = 0  # those of this batch
    caution: float = 1.0  # how many standard errors of a difference are put down to chance

    @property
    def rate(self) -> float:
        """The weight of this batch in a running mean."""
        return min(self.news / self.count, 1.0)

    def update(self, mean: Tensor, summaries: list[Tensor]) -> None:
        """Take this process's new frames, each as a summary, into a running mean."""
        mean.lerp_(total(sum(summaries, torch.zeros_like(mean))) / self.news, self.rate)

    def significant(self, difference: Tensor, spread: Tensor | float) -> Tensor:
        """Shrink a mean difference, given its variance between clear frames.

        Within the range of chance it becomes zero; at twice that, 94% of it is left.
        """
        chance = self.caution**2 * spread * (1 / self.count + ROAD_SHARE)
        return difference * torch.clamp(1 - (chance / (difference.square() + 1e-12)).square(), min=0)
