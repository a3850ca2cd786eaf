"""Gives real statistics back to BN layers whose checkpoint folded them into gamma and beta."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...modeling import Detector, Layout, NormSite
from ...statistics.moments import channel_moments
from ...statistics.probes import Probe, SourceStatistics


class ChannelInputs(Probe):
    """Gives "<site>/mean" and "<site>/variance", each (C,), over all images and locations."""

    name = "channel_inputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        sites = model.layout.norms
        zeros = partial(torch.zeros, dtype=torch.float64, device=model.device)
        self.sums = {site: zeros(2, site.channels) for site in sites}  # of the values and of their squares
        self.cells = dict.fromkeys(sites, 0)
        self.hooks += [site.on_input(partial(self._add, site)) for site in sites]

    def results(self) -> dict[str, Tensor]:
        results = {}
        for site, sums in self.sums.items():
            mean, mean_square = sums / self.cells[site]
            results[f"{site.name}/mean"] = mean.float()
            results[f"{site.name}/variance"] = (mean_square - mean.square()).clamp(min=0).float()
        return results

    def _add(self, site: NormSite, x: Tensor) -> None:
        sizes, sums = self.sizes.at(site.stride), self.sums[site]
        cells = sizes.cells
        mean, variance, _ = channel_moments(x, sizes, torch.zeros_like(sums[0]))  # over all processes
        sums += cells * torch.stack([mean, variance + mean.square()])
        self.cells[site] += cells


def unfolding_probes(layout: Layout) -> list[type[Probe]]:
    """What `unfold` needs: nothing, unless a layer is folded."""
    return [ChannelInputs] if any(site.norm.folded for site in layout.norms) else []


@torch.no_grad()
def unfold(layout: Layout, source: SourceStatistics) -> None:
    """Store the source's moments in each folded layer, and refit gamma and beta to keep its output."""
    if (measured := source.get(ChannelInputs.name)) is None:  # `unfolding_probes` found nothing folded
        return
    folded: dict[str, Any] = {site.name: site.norm for site in layout.norms if site.norm.folded}
    for name, norm in folded.items():
        mean, variance = (measured[f"{name}/{key}"].to(norm.weight) for key in ("mean", "variance"))
        scale = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
        norm.bias.add_(scale * (mean - norm.running_mean))
        norm.weight.copy_(scale * torch.sqrt(variance + norm.eps))
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)
