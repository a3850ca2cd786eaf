"""What CD-Buffer sees of one norm's input, in the paper's units or in the channels' own."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ...modeling import ImageSizes, NormSite
from ...statistics.cells import channel_spread
from ...statistics.discrepancy import Metric, image_distances
from ...statistics.moments import cell_sums, moments_from, own_sums
from ...statistics.source_maps import SourceMaps

_LEAST_VARIANCE = 1e-4  # in spreads. The root of zero has no gradient.


@dataclass(frozen=True)
class LayerMoments:
    """One batch at one norm's input. The moments are (1, C, h, w), over all processes, with gradient.

    Unless the method is LITERAL, they are in units of each channel's standard deviation on the source.
    """

    name: str
    features: Tensor  # (N, C, H, W) of this process, as they are, with any padding and no gradient
    mean: Tensor
    variance: Tensor
    source_mean: Tensor
    source_variance: Tensor


class RawLayer:
    """As in the paper: moments at each location, as they are."""

    def __init__(self, statistics: Mapping[str, Tensor], site: NormSite, by_location: bool) -> None:
        self.site, self.by_location, self.maps = site, by_location, SourceMaps(statistics, site)
        self.centre, self.variance = self.maps.channel_mean, self.maps.channel_variance
        self.unit = torch.ones_like(self.centre).view(-1, 1, 1)

    def sums(self, x: Tensor, sizes: ImageSizes) -> tuple[Tensor, Tensor]:
        return own_sums(x, sizes, self._source(sizes)[0])

    def moments(self, sums: Tensor, x: Tensor, sizes: ImageSizes) -> LayerMoments:
        source = self._source(sizes)
        count, correction = (sizes.count, 1) if self._per_location(sizes) else (sizes.cells, 0)
        offset, variance = moments_from(sums, count, correction)
        return LayerMoments(self.site.name, x, source[0] + offset, variance, *source)

    def alignment(self, layer: LayerMoments) -> Tensor:
        return F.l1_loss(layer.mean, layer.source_mean) + F.l1_loss(layer.variance, layer.source_variance)

    def discrepancy(self, layer: LayerMoments, sizes: ImageSizes, metric: Metric) -> Tensor:
        return image_distances(layer.features, sizes, self.maps, metric) / max(len(sizes.own), 1)

    def _per_location(self, sizes: ImageSizes) -> bool:
        return self.by_location and sizes.count > 1  # a single image has no variance at a location

    def _source(self, sizes: ImageSizes) -> tuple[Tensor, ...]:
        if self._per_location(sizes):
            return self.maps.at(sizes.everywhere[0])
        return self.centre.view(1, -1, 1, 1), self.variance.view(1, -1, 1, 1)


class RelativeLayer:
    """Moments over coarse cells, in units of the channel's spread. So the weights' scale drops out."""

    def __init__(self, statistics: Mapping[str, Tensor], site: NormSite, by_location: bool) -> None:
        mean, variance = (
            statistics[f"{site.name}/{key}"].to(site.norm.weight) for key in ("mean", "variance")
        )
        self.site, (self.centre, spread) = site, channel_spread(mean, variance)
        self.variance, self.unit = spread.square(), spread.view(-1, 1, 1)
        offset = mean - self.centre
        powers = torch.stack([offset, variance + offset.square()]).permute(0, 3, 1, 2)
        self.source_powers = powers if by_location else F.adaptive_avg_pool2d(powers, 1)
        self._source = self._in_units(self.source_powers, 1)

    def sums(self, x: Tensor, sizes: ImageSizes) -> tuple[Tensor, Tensor]:
        return cell_sums(x, sizes, self.centre, (self.source_powers.shape[2], self.source_powers.shape[3]))

    def moments(self, sums: Tensor, x: Tensor, sizes: ImageSizes) -> LayerMoments:
        return LayerMoments(self.site.name, x, *self._in_units(sums, sizes.count), *self._source)

    def alignment(self, layer: LayerMoments) -> Tensor:
        return 2 * F.l1_loss(*_side_by_side(layer))

    def discrepancy(self, layer: LayerMoments, sizes: ImageSizes, metric: Metric) -> Tensor:
        return 2 * metric(*_side_by_side(layer))[0]

    def _in_units(self, sums: Tensor, count: int) -> tuple[Tensor, Tensor]:
        offset, variance = moments_from(sums, count)
        return offset / self.unit, variance / self.unit.square()


def _side_by_side(layer: LayerMoments) -> tuple[Tensor, Tensor]:
    """The batch's means and standard deviations (1, C, 2 h, w), and the source's."""
    pairs = (layer.mean, layer.variance), (layer.source_mean, layer.source_variance)
    own, source = (torch.cat([mean, (variance + _LEAST_VARIANCE).sqrt()], 2) for mean, variance in pairs)
    return own, source
