"""The closed-form correction of one norm layer's input."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...modeling import ImageSizes, NormSite
from ...statistics.moments import channel_moments
from .evidence import Evidence

# Without clear frames: how a frame's mean (as a share of the variance) and log variance are taken to vary.
ASSUMED_MEAN_SPREAD = 0.05
ASSUMED_LOG_VARIANCE_SPREAD = 0.1


def clear_moments(site: NormSite, clear: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and variance (C,) of a norm's input over the clear frames."""
    mean = clear[f"{site.name}/mean/mean"]
    variance = (clear[f"{site.name}/square/mean"] - mean**2).clamp(min=0)
    return mean.to(site.norm.weight), variance.to(site.norm.weight)


class ChannelCorrection(nn.Module):
    """Restores each channel's source mean and variance, which minimises eq. 13 per channel."""

    def __init__(self, site: NormSite, clear: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.eps = site.norm.eps
        if clear:
            mean, variance = clear_moments(site, clear)
            spreads = [clear[f"{site.name}/{key}/spread"] for key in ("mean", "log_variance")]
        else:
            mean, variance = site.norm.get_buffer("running_mean"), site.norm.get_buffer("running_var")
            spreads = [variance * ASSUMED_MEAN_SPREAD, torch.full_like(mean, ASSUMED_LOG_VARIANCE_SPREAD)]
        self.source_mean, self.source_variance = mean.to(site.norm.weight), variance.to(site.norm.weight)
        self.spreads = torch.stack(spreads).to(site.norm.weight)
        # (2, C): the running mean of x - source mean, and of its square.
        self.moments = nn.Buffer(torch.zeros(2, site.channels))
        self.gain: Tensor = nn.Buffer(torch.ones(site.channels))
        self.offset: Tensor = nn.Buffer(torch.zeros(site.channels))

    def learn(self, x: Tensor, sizes: ImageSizes, evidence: Evidence) -> None:
        offset, variance, _ = channel_moments(x, sizes, self.source_mean)
        self.moments.lerp_(torch.stack([offset, variance.addcmul_(offset, offset)]), evidence.rate)
        move, log_ratio = evidence.significant(self.differences(), self.spreads)
        self.gain = torch.exp(-log_ratio / 2)
        self.offset = (self.source_mean + self.moments[0]) * (1 - self.gain) - move

    def differences(self) -> Tensor:
        """(2, C): the mean's difference from the source, and the log variance's."""
        offset, square = self.moments
        variance = (square - offset**2).clamp(min=0)
        return torch.stack([offset, torch.log((variance + self.eps) / (self.source_variance + self.eps))])
