"""Means and variances of a batch of features, over all processes and without the padding.

They are float32 at least, whatever the features' precision, and have a gradient.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import torch
from fvcore.nn.distributed import differentiable_all_reduce
from torch import Tensor
from torch.nn import functional as F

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


def own_sums(x: Tensor, sizes: ImageSizes, reference: Tensor) -> tuple[Tensor, Tensor]:
    """The sums (2, C, h, w) of `x - reference` and of its square, and `Moments.features`.

    They run over this process's images. A `reference` (1, C, 1, 1) also sums over locations.
    It is a guess of the mean, which keeps the sums' digits.
    """
    grid = (reference.shape[2], reference.shape[3])
    if grid == (1, 1) or set(sizes.everywhere) == {grid}:
        return _Sums.apply(x, sizes, reference)
    same = ImageSizes((grid,) * len(sizes.own), (grid,) * sizes.count)
    return _Sums.apply(on_grid(x, sizes, grid), same, reference)[0], x


def moments_from(sums: Tensor, count: int, correction: int = 0) -> tuple[Tensor, Tensor]:
    """The offset and the variance, each (1, C, h, w), from the sums of `count` values."""
    offset, squares = sums[:1] / count, sums[1:]
    return offset, (torch.addcmul(squares, offset, offset, value=-count) / (count - correction)).clamp(min=0)


def channel_moments(x: Tensor, sizes: ImageSizes, reference: Tensor) -> Moments:
    """The mean and biased variance over images and locations, each (C,) like `reference`."""
    sums, features = own_sums(x, sizes, reference.view(1, -1, 1, 1))
    # Not `total`: where the moments normalise the features, each process has its own gradient for them.
    offset, variance = moments_from(differentiable_all_reduce(sums.contiguous()), sizes.cells)
    return Moments(offset.flatten(), variance.flatten(), features)


def cell_sums(x: Tensor, sizes: ImageSizes, centre: Tensor, grid: Size) -> tuple[Tensor, Tensor]:
    """As `own_sums` around a (C,) centre, with each image's mean in each cell of the grid."""
    reference = centre.expand(1, *sizes.everywhere[0], -1).contiguous().permute(0, 3, 1, 2)
    sums, features = own_sums(x, sizes, reference)
    return F.adaptive_avg_pool2d(sums, grid), features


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


class _Sums(torch.autograd.Function):
    """Reads the features once in each direction, and keeps no tensor of their size."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, sizes: ImageSizes, reference: Tensor) -> tuple[Tensor, Tensor]:
        _, channels, height, width = reference.shape
        sums = reference.new_zeros(2, height, width, channels).permute(0, 3, 1, 2)
        for region in regions(x, sizes):
            _add_sums(x[region], reference, sums[:1], sums[1:])
        ctx.save_for_backward(x, reference)
        ctx.set_materialize_grads(False)
        ctx.sizes = sizes
        return sums, x.view_as(x)

    @staticmethod
    def backward(ctx: Any, to_sums: Tensor | None, to_features: Tensor | None) -> tuple[Tensor | None, ...]:
        x, reference = ctx.saved_tensors
        gradient = torch.zeros_like(x) if to_features is None else to_features
        if to_sums is not None:
            factors = to_sums.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format)
            # The gradient is linear in x: intercept + slope * x.
            intercept, slope = factors.permute(0, 3, 1, 2).split(1)
            intercept.addcmul_(slope.mul_(2), reference, value=-1)
            for region in regions(x, ctx.sizes):
                gradient[region].add_(torch.addcmul(intercept, x[region], slope))
        return gradient, None, None
