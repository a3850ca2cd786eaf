"""How far each channel is from the source (eq. 1-3). Nothing here has a gradient."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..modeling import ImageSizes
from .moments import regions
from .source_maps import SourceMaps

# Features (M, C, H, W) and the source's (1, C, H, W) give a distance per item and channel, (M, C).
Metric = Callable[[Tensor, Tensor], Tensor]
METRICS: dict[str, Metric] = {
    "l1": lambda x, source: (x - source).abs_().mean((2, 3)),
    "l2": lambda x, source: (x - source).square_().mean((2, 3)).sqrt_(),
    "cosine": lambda x, source: 1 - F.cosine_similarity(x.flatten(2).to(source), source.flatten(2), dim=2),
}


def image_distances(x: Tensor, sizes: ImageSizes, source: SourceMaps, metric: Metric) -> Tensor:
    """Summed over this process's images, (C,). Their mean is D^I (eq. 1)."""
    distances = torch.zeros_like(source.channel_mean)
    for region in regions(x, sizes):
        images = x[region]
        mean, _ = source.at((images.shape[2], images.shape[3]))
        distances += metric(images, mean).sum(0)
    return distances


def normalized(discrepancy: Tensor) -> Tensor:
    """Divide by the mean over the layer's channels, as eq. 3 needs. Zeros stay zeros."""
    return discrepancy / discrepancy.mean().clamp(min=1e-12)
