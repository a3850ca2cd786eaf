"""Makes BN layers normalise with the statistics of the global batch, without its padding."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from detectron2.config import CfgNode
from torch import Tensor

from ...modeling import Detector, NormSite
from ...statistics.moments import channel_moments
from ...statistics.probes import Probe
from ..needs import Need, batch_norm
from .base import Baseline
from .folded import unfold, unfolding_probes


class BatchNormBaseline(Baseline):
    """A method that replaces BN's statistics."""

    needs: ClassVar[tuple[Need, ...]] = (batch_norm,)

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        return super().probes(cfg, model) + unfolding_probes(model.layout)

    def use_batch_statistics(self, sites: Sequence[NormSite], prior: float = 0.0) -> None:
        """The stored statistics count as `prior` images beside the batch's. Nothing outlasts a pass."""
        unfold(self.layout, self.source)
        # Only a hook can hand on `features`, which makes the backward pass cheaper.
        self.hooks += [site.on_input(partial(self._measure, site, prior)) for site in sites]

    def _measure(self, site: NormSite, prior: float, x: Tensor) -> Tensor:
        norm: Any = site.norm
        offset, variance, features = channel_moments(x, self.sizes.at(site.stride), norm.running_mean)
        share = self.sizes.count / (self.sizes.count + prior)
        measured = [(norm.running_mean + share * offset, torch.lerp(norm.running_var, variance, share))]
        norm.moments = lambda _: measured.pop()
        return features
