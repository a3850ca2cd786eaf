"""The parts that only the relative form has. The discrepancy decides how strongly they act."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ...distributed import total
from ...modeling import ImageSizes, NormSite
from ...statistics.cells import frame_moments, frame_profiles
from .effect import OutputSizes
from .layers import RelativeLayer

WINDOW = 16  # frames. A smaller batch is blended with those before it, and learns more slowly.
# Clear weather's discrepancy, in units of a single clear frame's: by chance, and on another road. Raising
# them leaves more slight weather alone, and more clear streams.
CHANCE, OTHER_ROAD = 1.8, 0.55
FULL_SHIFT = 1.3  # from which the buffers act in full. They start at 1.


class ShiftGauge(nn.Module):
    """Reads the first norm's input, which no buffer reaches. So it also sees when the weather has cleared."""

    recent: Tensor  # the mean profile
    frames: Tensor

    def __init__(self, first: RelativeLayer, statistics: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.spread, self.grid = first.unit.flatten(), tuple(statistics["contrast"].shape)
        self.clear, self.whitening = (statistics[key].to(self.spread) for key in ("profile", "whitening"))
        self.register_buffer("recent", torch.zeros(len(self.clear)))
        self.register_buffer("frames", torch.zeros(()))
        self.shift = self.strength = 0.0  # of the latest batch

    def observe(self, x: Tensor, sizes: ImageSizes, remember: bool) -> Tensor:
        """Set `shift`, where 1 is the most that clear weather explains. Returns the `frame_moments`."""
        moments = frame_moments(x, sizes, (self.grid[0], self.grid[1]))
        batch = total(frame_profiles(moments[: len(sizes.own)], self.spread).sum(0)) / sizes.count
        frames = (self.frames + sizes.count).clamp(max=max(WINDOW, sizes.count))
        recent = self.recent.lerp(batch.to(self.recent), sizes.count / frames)
        limit = (CHANCE**2 / frames + OTHER_ROAD**2).sqrt()
        self.shift = float(((recent - self.clear) @ self.whitening).norm() / limit)  # a Mahalanobis distance
        self.strength = min((self.shift - 1) / (FULL_SHIFT - 1), 1) if 1 < self.shift < math.inf else 0.0
        if remember:
            self.recent.copy_(recent)
            self.frames.copy_(frames)
        return moments


class RecentSums(nn.Module):
    """Blends a small batch's sums with the earlier ones: one frame's cells tell of its content alone."""

    sums: Tensor  # of all layers in one vector, per frame
    frames: Tensor

    def __init__(self, layers: Sequence[RelativeLayer]) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(sum(layer.source_powers.numel() for layer in layers)))
        self.register_buffer("frames", torch.zeros(()))

    def forward(self, sums: Sequence[Tensor], count: int) -> list[Tensor]:
        weight = count / self.frames.add_(count).clamp_(max=max(WINDOW, count))
        own = torch.cat([each.flatten() for each in sums])
        blended = torch.lerp(self.sums.to(own) * count, own.detach(), weight.to(own))
        self.sums.copy_(blended / count)
        parts = (blended + (own - own.detach())).split([each.numel() for each in sums])
        return [part.view(each.shape) for part, each in zip(parts, sums, strict=True)]


class NormOffsets(nn.Module):
    """Changes of gamma and beta, in units of each output's spread. The model's own stay as they are."""

    def __init__(self, sites: Sequence[NormSite], outputs: OutputSizes) -> None:
        super().__init__()
        self.sites, self.outputs = sites, outputs
        self.offsets = nn.Parameter(torch.zeros(2, len(outputs.mean)))

    def apply_at(self, strength: float) -> None:
        (gamma, beta), (log_gain, move) = self.outputs.gamma_and_beta(), strength * self.offsets
        moved = beta + gamma * (self.outputs.deviation * move - self.outputs.mean * log_gain.expm1())
        counts = [site.channels for site in self.sites]
        for site, *affine in zip(
            self.sites, (gamma * log_gain.exp()).split(counts), moved.split(counts), strict=True
        ):
            site.norm.adapted = affine[0], affine[1]
