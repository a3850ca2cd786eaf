"""One layer's source moments, and the alignment loss against them (eq. 13)."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional as F

from ..modeling import ImageSizes, NormSite
from ..modeling.image_sizes import Size
from .moments import channel_moments, location_moments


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


def alignment_loss(
    x: Tensor, sizes: ImageSizes, source: SourceMaps, per_location: bool = True
) -> tuple[Tensor, Tensor]:
    """One layer's term of eq. 13, and `Moments.features`.

    A single image has no variance at a location, so it is aligned per channel.
    """
    if per_location and sizes.count > 1:
        mean, variance = source.at(sizes.everywhere[0])
        moments = location_moments(x, sizes, mean)
    else:
        mean, variance = source.channel_mean, source.channel_variance
        moments = channel_moments(x, sizes, mean)
    return torch.abs(moments.offset).mean() + torch.abs(moments.variance - variance).mean(), moments.features
