"""Corrects the brightness and contrast of frames, each (3, H, W) in 0 to 255."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...scene.signature import local_mean, thumbnail, tone_shares
from .evidence import Evidence

MAX_GAIN = 30.0
# The regions' discrepancy, beyond chance, that a tone curve may leave. Under a veil it is put down to
# the veil; otherwise it must be more than another road's layout can cause.
VEILED_LIMIT, UNVEILED_LIMIT = 0.08, 2.0
_TABLE_STEPS = 4  # entries of a tone table per grey level


class ToneCurve(nn.Module):
    """Restores each colour's histogram with one curve for the whole frame: darkness, exposure, casts."""

    def __init__(self, clear: Mapping[str, Tensor], like: Tensor) -> None:
        super().__init__()
        self.source_shares, self.spread = clear["tone/mean"].to(like), clear["tone/spread"].to(like)
        # (3, bins): the running share of pixels up to each level.
        self.shares = nn.Buffer(torch.zeros(self.source_shares.shape))
        self.curve: Tensor = nn.Buffer(F.pad(self.shares, (1, 0)))  # what becomes of each bin's edges

    def learn(self, frames: list[Tensor], evidence: Evidence) -> None:
        evidence.update(self.shares, [tone_shares(frame) for frame in frames])
        shares = self.source_shares + evidence.significant(self.shares - self.source_shares, self.spread)
        # A level goes to the source's level of the same share: count the source bins that it fills.
        source = F.pad(self.source_shares, (1, 0))[:, None]
        filled = ((shares[:, :, None] - source[..., :-1]) / (source.diff() + 1e-6)).clamp(0, 1)
        self.curve = F.pad(256 * filled.mean(2), (1, 0))

    def is_veiled(self) -> Tensor:
        """Whether stray light, as from fog, has lifted most of the source's darkest tenth of the pixels."""
        level = (self.source_shares < 0.1).sum(1, keepdim=True).clamp(max=self.shares.shape[1] - 1)
        return self.shares.gather(1, level).sum() < self.source_shares.gather(1, level).sum() / 3

    def forward(self, frames: list[Tensor]) -> list[Tensor]:
        table = F.interpolate(self.curve[None], 256 * _TABLE_STEPS + 1, mode="linear", align_corners=True)[0]
        levels = (frame.flatten(1).nan_to_num().clamp_(0, 256).mul_(_TABLE_STEPS).long() for frame in frames)
        return [table.gather(1, level).view(frame.shape) for level, frame in zip(levels, frames, strict=True)]


class RegionMap(nn.Module):
    """Restores the source's mean and variance at each place of the frame: fog, spray, glare."""

    def __init__(self, clear: Mapping[str, Tensor], like: Tensor) -> None:
        super().__init__()
        self.source_mean = local_mean(clear["thumbnail/mean"].to(like))
        self.source_variance = local_mean(clear["thumbnail/spread"].to(like))
        self.grid = (self.source_mean.shape[1], self.source_mean.shape[2])
        # (2, 3, h, w): the running mean of the thumbnails, and of their squares.
        self.moments = nn.Buffer(torch.zeros(2, *self.source_mean.shape))
        self.offset_and_gain: Tensor = nn.Buffer(self.moments.clone())

    def learn(self, thumbnails: list[Tensor], evidence: Evidence) -> None:
        evidence.update(self.moments, [torch.stack([small, small * small]) for small in thumbnails])

    def log_variance_ratio(self, count: float) -> Tensor:
        """Source over target, (3, h, w), from two frames or more."""
        mean, square = self.moments
        variance = local_mean((square - mean**2).clamp(min=0)) * count / (count - 1)
        return torch.log((self.source_variance + 1) / (variance + 1))

    def solve(self, evidence: Evidence) -> None:
        mean, count = local_mean(self.moments[0]), evidence.count
        gain = torch.ones_like(mean)
        if count > 1:
            # The logarithm of a normal sample's variance varies by 2 / (n - 1).
            log_ratio = evidence.significant(self.log_variance_ratio(count), 2 * count / (count - 1))
            gain = torch.exp(log_ratio / 2).clamp(1 / MAX_GAIN, MAX_GAIN)
        offset = mean * (1 - gain) + evidence.significant(self.source_mean - mean, self.source_variance)
        self.offset_and_gain = torch.stack([offset, gain])

    def forward(self, frames: list[Tensor]) -> list[Tensor]:
        maps = {
            size: F.interpolate(self.offset_and_gain, size, mode="bilinear")
            for size in {frame.shape[1:] for frame in frames}
        }
        return [torch.addcmul(maps[frame.shape[1:]][0], frame, maps[frame.shape[1:]][1]) for frame in frames]


class LightCorrection(nn.Module):
    """Uses the tone curve if it explains the shift everywhere, and otherwise the region map.

    They do not stack: a curve distorts fog, whose density varies, and a map cannot bend tones.
    """

    def __init__(self, clear: Mapping[str, Tensor], like: Tensor, tone: bool, regions: bool) -> None:
        super().__init__()
        self.allows_tone, self.allows_regions = tone, regions
        self.tone = ToneCurve(clear, like)
        self.regions = RegionMap(clear, like)
        self.regions_after_tone = RegionMap(clear, like)
        self.by_region = nn.Buffer(torch.tensor(False))

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """The flag stays on the CPU, where reading it waits for no device."""
        flag = self.by_region
        super()._apply(*arguments, **options)
        self.by_region = flag
        return self

    @property
    def name(self) -> str | None:
        if self.by_region:
            return "regions" if self.allows_regions else None
        return "tone" if self.allows_tone else None

    def learn(self, frames: list[Tensor], evidence: Evidence) -> None:
        thumbnails = [thumbnail(frame, self.regions.grid) for frame in frames]
        self.tone.learn(frames, evidence)
        self.regions.learn(thumbnails, evidence)
        self.regions_after_tone.learn(self.tone(thumbnails), evidence)
        self.by_region.fill_(self._varies_by_region(evidence.count))
        if self.by_region:
            self.regions.solve(evidence)

    def forward(self, frames: list[Tensor]) -> list[Tensor]:
        return self.get_submodule(self.name)(frames) if self.name else frames

    def _varies_by_region(self, count: float) -> bool:
        if count < 3:
            return False
        unexplained = self.regions_after_tone.log_variance_ratio(count).square().mean()
        chance = 4 / (count - 2)  # a little above what clear frames give
        return bool(unexplained > chance + torch.where(self.tone.is_veiled(), VEILED_LIMIT, UNVEILED_LIMIT))
