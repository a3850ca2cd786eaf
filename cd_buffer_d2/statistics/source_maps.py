"""The source's mean and variance maps, and the probes that measure them at every norm's input."""

from collections.abc import Mapping
from functools import partial

from torch import Tensor
from torch.nn import functional as F

from ..modeling import Detector, Layout, NormSite
from ..modeling.image_sizes import Size
from .probes import MapProbe, NormInputs, Probe, SourceStatistics


class SourceMaps:
    """From a probe's "images" and "<site>/mean" and "<site>/variance" (H, W, C), on the layer's device."""

    def __init__(self, statistics: Mapping[str, Tensor], site: NormSite) -> None:
        mean, variance = (statistics[f"{site.name}/{key}"] for key in ("mean", "variance"))
        images = int(statistics["images"])
        # The variance over everything: that at each location, plus that of the locations' means.
        overall = variance.mean((0, 1)) * (images - 1) / images + mean.var((0, 1), correction=0)
        like = site.norm.weight
        self.channel_mean, self.channel_variance = mean.mean((0, 1)).to(like), overall.to(like)  # (C,)
        self._maps = tuple(values[None].permute(0, 3, 1, 2).to(like) for values in (mean, variance))
        self._resampled = self._maps  # the latest size only, so that memory stays flat

    def at(self, size: Size) -> tuple[Tensor, ...]:
        """The mean and variance maps (1, C, h, w), resampled if the target's size differs."""
        if self._maps[0].shape[2:] == size:
            return self._maps
        if self._resampled[0].shape[2:] != size:
            self._resampled = tuple(F.interpolate(values, size, mode="bilinear") for values in self._maps)
        return self._resampled


class OuterNormInputs(MapProbe):
    """At the input of the norms that `NormInputs` leaves out: the stem's and the projections'."""

    name = "outer_norm_inputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        outer = set(model.layout.norms) - set(model.layout.inner_norms())
        self.hooks += [site.on_input(partial(self.add, site)) for site in outer]


def input_map_probes(layout: Layout) -> list[type[Probe]]:
    """The probes that together cover the input of every norm."""
    return [NormInputs, OuterNormInputs] if len(layout.inner_norms()) < len(layout.norms) else [NormInputs]


def input_maps(source: SourceStatistics) -> dict[str, Tensor]:
    """The results of `input_map_probes` as one."""
    return {**source[NormInputs.name], **source.get(OuterNormInputs.name, {})}
