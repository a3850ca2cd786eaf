"""A method of your own: train each norm's beta until the channel means match the source's."""

from functools import partial

from cd_buffer_d2 import METHOD_REGISTRY, Method
from cd_buffer_d2.statistics import NormInputs, SourceMaps, channel_moments


@METHOD_REGISTRY.register()
class MeanMatching(Method):
    name = "mean_matching"
    defaults = {"LR": 1e-3, "STAGES": (1, 2)}

    @classmethod
    def probes(cls, cfg, model):
        return [NormInputs]  # measured on the source set once, then cached

    def setup(self):
        self.sites = self.layout.norms_in(self.cfg.TTA.STAGES)
        self.gaps = {}
        for site in self.sites:
            mean = SourceMaps(self.source[NormInputs.name], site).channel_mean
            self.hooks.append(site.on_input(partial(self.measure, site, mean)))

    def measure(self, site, source_mean, x):
        if self.adapting:  # over all processes, without the padding
            self.gaps[site] = channel_moments(x, self.sizes.at(site.stride), source_mean).offset

    def trainable(self):
        return [site.norm.bias for site in self.sites]

    def losses(self, result):
        return {"means": sum(self.gaps.pop(site).abs().mean() for site in self.sites)}
