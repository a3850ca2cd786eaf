"""Means and variances of a batch of features, over all processes and without the padding.

They are float32 at least, whatever the features' precision, and have a gradient.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..distributed import sum_in_place
from ..modeling.image_sizes import ImageSizes, Size

Region = tuple[slice, slice, slice, slice]


class Moments(NamedTuple):
    offset: Tensor  # the mean minus the reference
    variance: Tensor
    # The features again. A pre-hook of a norm may return them in place of its input; the moments'
    # gradient is then added into the norm's, which saves three passes over memory.
    features: Tensor


def regions(x: Tensor, sizes: ImageSizes) -> Iterator[Region]:
    """Index the unpadded parts of x (N, C, H, W): singly on the CPU, whose cache holds one image."""
    together = x.device.type != "cpu" and len(set(sizes.own)) == 1
    step = len(sizes.own) if together else 1
    for start in range(0, len(sizes.own), step):
        height, width = sizes.own[start]
        yield slice(start, start + step), slice(None), slice(height), slice(width)


def on_grid(x: Tensor, sizes: ImageSizes, grid: Size) -> Tensor:
    """Each image's unpadded features at one size. Nearest neighbours keep the variance."""
    crops = [
        image[:, :, :height, :width] for image, (height, width) in zip(x.split(1), sizes.own, strict=False)
    ]
    return torch.cat([F.interpolate(crop, grid, mode="nearest-exact") for crop in crops or [x[:0]]])


def location_moments(x: Tensor, sizes: ImageSizes, reference: Tensor) -> Moments:
    """The mean and unbiased variance over two or more images, each (1, C, h, w) like `reference`.

    Sums are taken around `reference`, a guess of the mean, which keeps their digits.
    """
    grid = (reference.shape[2], reference.shape[3])
    if set(sizes.everywhere) == {grid}:
        return Moments(*_Moments.apply(x, sizes, reference, sizes.count, 1))
    same = ImageSizes((grid,) * len(sizes.own), (grid,) * sizes.count)
    return location_moments(on_grid(x, sizes, grid), same, reference)._replace(features=x)


def channel_moments(x: Tensor, sizes: ImageSizes, reference: Tensor) -> Moments:
    """The mean and biased variance over images and locations, each (C,) like `reference`."""
    cells = sum(height * width for height, width in sizes.everywhere)
    offset, variance, features = _Moments.apply(x, sizes, reference.view(1, -1, 1, 1), cells, 0)
    return Moments(offset.flatten(), variance.flatten(), features)


def _reduced(values: Tensor, like: Tensor) -> Tensor:
    axes = [axis for axis in (0, 2, 3) if values.shape[axis] != like.shape[axis]]
    return values.sum(axes, keepdim=True) if axes else values


class _Moments(torch.autograd.Function):
    """Reads the features once in each direction, and keeps no tensor of their size."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, sizes: ImageSizes, reference: Tensor, count: int, correction: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        sums, squares = torch.zeros_like(reference), torch.zeros_like(reference)
        for region in regions(x, sizes):
            difference = x[region] - reference
            sums += _reduced(difference, reference)
            if difference.shape == reference.shape:
                squares.addcmul_(difference, difference)
            else:
                squares += _reduced(difference.mul_(difference), reference)
        sum_in_place(sums, squares)
        offset = sums.div_(count)
        variance = squares.addcmul_(offset, offset, value=-count).div_(count - correction).clamp_(min=0)
        ctx.save_for_backward(x, reference, offset)
        ctx.set_materialize_grads(False)
        ctx.sizes, ctx.count, ctx.correction = sizes, count, correction
        return offset, variance, x.view_as(x)

    @staticmethod
    def backward(
        ctx: Any, to_offset: Tensor | None, to_variance: Tensor | None, to_features: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        x, reference, offset = ctx.saved_tensors
        # The gradient is linear in x: intercept + slope * x.
        slope, intercept = torch.zeros_like(offset), torch.zeros_like(offset)
        if to_variance is not None:
            slope.add_(to_variance, alpha=2 / (ctx.count - ctx.correction))
        if to_offset is not None:
            intercept.add_(to_offset, alpha=1 / ctx.count)
        sum_in_place(slope, intercept)
        intercept.addcmul_(slope, reference + offset, value=-1)
        gradient = torch.zeros_like(x) if to_features is None else to_features
        for region in regions(x, ctx.sizes):
            gradient[region].add_(torch.addcmul(intercept, x[region], slope))
        return gradient, None, None, None, None
