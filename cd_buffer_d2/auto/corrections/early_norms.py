"""The strongest correction: full contrast, and each frame's own moments in the first norms."""

from functools import partial

import torch
from torch import Tensor

from ...methods.plus.channels import clear_moments
from ...methods.plus.clear_frames import ClearFrames
from ...methods.restoration import restore_contrast, restore_frames
from ...modeling import Detector, NormSite
from ...statistics.moments import channel_moments
from ...statistics.probes import SourceStatistics
from ..look import Look
from .candidate import Candidate
from .contrast import DARK

# Up to here, a frame's moments tell of its light. Deeper ones tell of its objects.
MAX_STRIDE = 4


class EarlyNorms(Candidate):
    name = "early_norms"

    @classmethod
    def fits(cls, model: Detector, source: SourceStatistics) -> bool:
        sites = _early_sites(model)
        return bool(sites) and (ClearFrames.name in source or all(map(_stores_moments, sites)))

    def setup(self) -> None:
        self.hooks.append(restore_frames(self.model, restore_contrast))
        for site in _early_sites(self.model):
            mean, variance = (
                (site.norm.get_buffer("running_mean"), site.norm.get_buffer("running_var"))
                if _stores_moments(site)
                else clear_moments(site, self.source[ClearFrames.name])
            )
            self.hooks.append(site.on_input(partial(self._recalibrate, site, mean, variance + site.norm.eps)))

    def wants_update(self) -> bool:
        return False

    def suits(self, look: Look, steady: bool) -> bool:
        return look.brightness > DARK[0]  # a black sky is content, and matching its mean would erase that

    def corrections(self) -> tuple[str, ...]:
        return ("contrast", "early norms")

    def _recalibrate(self, site: NormSite, mean: Tensor, variance: Tensor, x: Tensor) -> None:
        offset, own_variance, _ = channel_moments(x, self.sizes.at(site.stride), mean)
        gain = torch.sqrt(variance / (own_variance + site.norm.eps))
        site.norm.recalibration = (gain, mean - (mean + offset) * gain)


def _early_sites(model: Detector) -> list[NormSite]:
    return [site for site in model.layout.norms if site.stride <= MAX_STRIDE]


def _stores_moments(site: NormSite) -> bool:
    return hasattr(site.norm, "running_mean") and not site.norm.folded
