"""The source set's mean and variance per channel, at every norm's input."""

from functools import partial

import torch
from detectron2.structures import Instances
from torch import Tensor

from ..modeling import CDBufferMeta, ForwardPass, NormSite
from .moments import channel_moments
from .probes import Probe


class ChannelInputs(Probe):
    """Gives "<site>/mean" and "<site>/variance", each (C,), over all images and locations."""

    name = "channel_inputs"

    def __init__(self, model: CDBufferMeta) -> None:
        super().__init__(model)
        sites = model.layout.norms
        zeros = partial(torch.zeros, dtype=torch.float64, device=model.device)
        self.sums = {site: zeros(2, site.channels) for site in sites}  # of the values and of their squares
        self.cells = dict.fromkeys(sites, 0)
        self.hooks += [site.on_input(partial(self._add, site)) for site in sites]

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        """The hooks have taken the batch in."""

    def results(self) -> dict[str, Tensor]:
        results = {}
        for site, sums in self.sums.items():
            mean, mean_square = sums / self.cells[site]
            results[f"{site.name}/mean"] = mean.float()
            results[f"{site.name}/variance"] = (mean_square - mean.square()).clamp(min=0).float()
        return results

    def _add(self, site: NormSite, x: Tensor) -> None:
        sizes, sums = self.sizes.at(site.stride), self.sums[site]
        cells = sum(height * width for height, width in sizes.everywhere)
        mean, variance, _ = channel_moments(x, sizes, torch.zeros_like(sums[0]))  # over all processes
        sums += cells * torch.stack([mean, variance + mean.square()])
        self.cells[site] += cells
