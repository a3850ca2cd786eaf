"""How far each channel is from the source (eq. 1-3). Nothing here has a gradient."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..modeling import ImageSizes
from .alignment import SourceMaps
from .moments import regions

# Features (M, C, H, W) and a reference (1, C, H, W) give a distance per item and channel, (M, C).
Metric = Callable[[Tensor, Tensor], Tensor]


def _l1(x: Tensor, reference: Tensor) -> Tensor:
    return (x - reference).abs_().mean((2, 3))


def _l2(x: Tensor, reference: Tensor) -> Tensor:
    return (x - reference).square_().mean((2, 3)).sqrt_()


def _cosine(x: Tensor, reference: Tensor) -> Tensor:
    return 1 - F.cosine_similarity(x.flatten(2).to(reference), reference.flatten(2), dim=2)


METRICS: dict[str, Metric] = {"l1": _l1, "l2": _l2, "cosine": _cosine}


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
