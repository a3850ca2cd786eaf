"""The strongest correction: full contrast, and each frame's own moments in the first norms."""

import torch

from ....modeling import Detector, NormSite
from ....scene.look import Look
from ....statistics.probes import SourceStatistics
from ...plus.channels import clear_moments
from ...plus.clear_frames import ClearFrames
from ...restoration import restore_contrast, restore_frames
from .base import Correction
from .contrast import DARK

# Up to here, a frame's moments tell of its light. Deeper ones tell of its objects.
MAX_STRIDE = 4


class EarlyNorms(Correction):
    name = "early_norms"

    @classmethod
    def fits(cls, model: Detector, source: SourceStatistics) -> bool:
        sites = _early_sites(model)
        return bool(sites) and (ClearFrames.name in source or all(map(_stores_moments, sites)))

    def setup(self) -> None:
        self.hooks.append(restore_frames(self.model, restore_contrast))
        self.targets = {
            site: (site.norm.get_buffer("running_mean"), site.norm.get_buffer("running_var"))
            if _stores_moments(site)
            else clear_moments(site, self.source[ClearFrames.name])
            for site in _early_sites(self.model)
        }

    def before_forward(self) -> None:
        [size] = self.sizes.everywhere  # auto takes a batch frame by frame
        for site, moments in self.targets.items():
            site.norm.matching = (*moments, -(-torch.tensor(size) // site.stride))

    def wants_update(self) -> bool:
        return False

    def suits(self, look: Look, steady: bool) -> bool:
        return look.brightness > DARK[0]  # a black sky is content, and matching its mean would erase that

    def corrections(self) -> tuple[str, ...]:
        return ("contrast", "early norms")


def _early_sites(model: Detector) -> list[NormSite]:
    return [site for site in model.layout.norms if site.stride <= MAX_STRIDE]


def _stores_moments(site: NormSite) -> bool:
    return hasattr(site.norm, "running_mean") and not site.norm.folded
