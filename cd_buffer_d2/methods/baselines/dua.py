"""DUA (Mirza et al., CVPR 2022): BN's statistics follow the stream with a decaying momentum."""

from functools import partial

from torch import Tensor, nn

from ...config.keys import method_keys
from ...modeling import NormSite
from ...statistics.moments import channel_moments
from ..registry import METHOD_REGISTRY
from .batch_statistics import BatchNormBaseline
from .folded import unfold

KEYS = method_keys("DUA")
# Update k = 1, 2, ... has the momentum MOMENTUM * DECAY^k + FLOOR.
KEYS.MOMENTUM = 0.1
KEYS.DECAY = 0.94
KEYS.FLOOR = 0.005


class RunningMoments(nn.Module):
    """A copy of one layer's statistics. The step saves and rolls back a method's buffers, not the model's."""

    def __init__(self, norm: nn.Module) -> None:
        super().__init__()
        self.mean = nn.Buffer(norm.get_buffer("running_mean").clone())
        self.variance = nn.Buffer(norm.get_buffer("running_var").clone())


@METHOD_REGISTRY.register()
class DUA(BatchNormBaseline):
    name = "dua"
    ranges = {f"DUA.{key}": (0, 1) for key in KEYS}

    def setup(self) -> None:
        unfold(self.layout, self.source)
        self.running = nn.ModuleList()
        for site in self.sites:
            self.running.append(moments := RunningMoments(site.norm))
            site.norm.moments = partial(self._follow, site, moments)

    @property
    def momentum(self) -> float:
        options = self.cfg.TTA.DUA
        return min(options.MOMENTUM * options.DECAY ** (self.updates + 1) + options.FLOOR, 1.0)

    def _follow(self, site: NormSite, running: RunningMoments, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.adapting:
            offset, variance, _ = channel_moments(x, self.sizes.at(site.stride), running.mean)
            running.mean.add_(offset, alpha=self.momentum)
            running.variance.lerp_(variance, self.momentum)
        return running.mean, running.variance
