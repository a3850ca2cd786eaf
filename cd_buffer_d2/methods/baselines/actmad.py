"""ActMAD (Mirza et al., CVPR 2023): all weights learn to match the moments of every norm's output."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...distributed import totals
from ...modeling import Detector, ForwardPass, NormSite
from ...statistics.probes import MapProbe, Probe
from ...statistics.source_maps import input_map_probes, input_maps
from .. import needs
from ..cd_buffer.layers import RawLayer
from ..registry import METHOD_REGISTRY
from .base import Baseline


class NormOutputs(MapProbe):
    """At the output of every norm."""

    name = "norm_outputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.hooks += [site.on_output(partial(self.add, site)) for site in model.layout.norms]


@METHOD_REGISTRY.register()
class ActMAD(Baseline):
    name = "actmad"
    needs = (needs.norms,)

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        super().probes(cfg, model)
        return input_map_probes(model.layout) if model.layout.has_batch_norm else [NormOutputs]

    def setup(self) -> None:
        if self.layout.has_batch_norm:  # whose output's moments follow from its input's
            statistics, watch = input_maps(self.source), NormSite.on_input
            self.source_affine = {site: _scale_and_shift(site.norm) for site in self.sites}
        else:
            statistics, watch = dict(self.source[NormOutputs.name]), NormSite.on_output
        self.layers = {site: RawLayer(statistics, site, by_location=True) for site in self.sites}
        self.hooks += [watch(site, partial(self._align, site)) for site in self.sites]
        self.hooks += self.layout.confine_gradients(self.layout.blocks_in(self.cfg.TTA.STAGES)[-1])
        self.terms: list[Tensor] = []  # of the current batch

    def trainable(self) -> Iterator[nn.Parameter]:
        if not (stages := self.cfg.TTA.STAGES):
            return self.layout.trunk.parameters()  # the loss depends on no later weight
        return (weight for block in self.layout.blocks_in(stages) for weight in block.module.parameters())

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.SGD(parameters, self.cfg.TTA.LR, momentum=0.9, weight_decay=5e-4, nesterov=True)

    def before_forward(self) -> None:
        self.terms.clear()

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        return {"align": torch.stack(self.terms).sum()}

    def _align(self, site: NormSite, x: Tensor) -> Tensor | None:
        if not self.adapting:
            return None
        layer, sizes = self.layers[site], self.sizes.at(site.stride)
        # An activation may overwrite a norm's output, which the gradient needs.
        own, features = layer.sums(x if self.layout.has_batch_norm else x.clone(), sizes)
        seen = layer.moments(totals([own])[0], x.detach(), sizes)
        if not self.layout.has_batch_norm:
            self.terms.append(layer.alignment(seen))
            return None
        # Reading BN's output would need a copy of it.
        (scale, shift), (source_scale, source_shift) = _scale_and_shift(site.norm), self.source_affine[site]
        offset = seen.mean - seen.source_mean
        mean_gap = scale * offset + (scale - source_scale) * seen.source_mean + (shift - source_shift)
        variance_gap = scale.square() * seen.variance - source_scale.square() * seen.source_variance
        self.terms.append(mean_gap.abs().mean() + variance_gap.abs().mean())
        return features


def _scale_and_shift(norm: Any) -> tuple[Tensor, Tensor]:
    """BN with its stored statistics is `scale * x + shift`, each (C, 1, 1)."""
    scale = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    return scale.view(-1, 1, 1), (norm.bias - scale * norm.running_mean).view(-1, 1, 1)
