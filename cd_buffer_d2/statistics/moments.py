"""Means and variances of a batch of features, over all processes and without the padding.

They are float32 at least, whatever the features' precision, and have a gradient.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..distributed import sum_in_place
from ..modeling.image_sizes import ImageSizes, Size

Region = tuple[slice, slice, slice, slice]
_CACHED_VALUES = 2**19


class Moments(NamedTuple):
    offset: Tensor  # the mean minus the reference
    variance: Tensor
    # The features again. A pre-hook of a norm may return them in place of its input; the moments'
    # gradient is then added into the norm's, which saves three passes over memory.
    features: Tensor


def regions(x: Tensor, sizes: ImageSizes) -> Iterator[Region]:
    """Index the unpadded parts of x (N, C, H, W), on the CPU in pieces that its cache can hold."""
    step = max(_CACHED_VALUES // x.shape[1:].numel(), 1) if x.device.type == "cpu" else len(x)
    start = 0
    for (height, width), run in groupby(sizes.own):
        end = start + len(list(run))
        for first in range(start, end, step) if height else ():
            yield slice(first, min(first + step, end)), slice(None), slice(height), slice(width)
        start = end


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


def _add_sums(part: Tensor, reference: Tensor, sums: Tensor, squares: Tensor) -> None:
    """Add up `part - reference` and its square, over the axes that `reference` lacks."""
    if reference.shape[2:] == part.shape[2:]:
        difference = part - reference
        if len(part) == 1:
            sums += difference
            squares.addcmul_(difference, difference)
        else:
            sums += difference.sum(0)
            squares += difference.mul_(difference).sum(0)
    else:
        # Batch norm's own kernel is several times faster at this than sums or Tensor.var are.
        part = part.to(reference.dtype).contiguous(memory_format=torch.channels_last)
        mean, variance = torch.batch_norm_update_stats(part, None, None, 0.0)
        offset, cells = mean.view_as(reference) - reference, part.numel() // len(mean)
        sums.add_(offset, alpha=cells)
        squares.add_(variance.view_as(reference).addcmul_(offset, offset), alpha=cells)


class _Moments(torch.autograd.Function):
    """Reads the features once in each direction, and keeps no tensor of their size."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, sizes: ImageSizes, reference: Tensor, count: int, correction: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        sums, squares = torch.zeros_like(reference), torch.zeros_like(reference)
        for region in regions(x, sizes):
            _add_sums(x[region], reference, sums, squares)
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
