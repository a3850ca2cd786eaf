"""3x3 convolution (stride 1, padding 1) by Winograd's F(4x4, 3x3), for the CPU.

It needs a quarter of the multiplications, and PyTorch's CPU backend does not use it. The matrices
are those of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks" (2016).
Shapes: P is the number of 4x4 output tiles; each has 36 transformed components.
"""

from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn import functional as F

_INPUT = [
    [4, 0, -5, 0, 1, 0],
    [0, -4, -4, 1, 1, 0],
    [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0],
    [0, 2, -1, -2, 1, 0],
    [0, 4, 0, -5, 0, 1],
]
_KERNEL_TIMES_24 = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
_OUTPUT = [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
# Images are taken in groups of about this many values, so that their tiles stay in the cache.
_GROUP_VALUES = 500_000


def pays(x: Tensor) -> bool:
    """With few channels the tile transforms outweigh the saving; with few tiles, the kernel's does."""
    images, channels, height, width = x.shape
    exact_enough = x.dtype in (torch.float32, torch.float64)
    return x.device.type == "cpu" and exact_enough and 32 <= channels <= images * height * width // 2


def convolve(x: Tensor, kernel: Tensor) -> Tensor:
    """x (N, C, H, W) and kernel (C, C, 3, 3) give (N, C, H, W), channels-last."""
    from_input, from_kernel, to_output = _matrices(x.dtype)
    weights = _transform(from_kernel, kernel.permute(2, 3, 1, 0))  # (36, C in, C out)
    output = torch.empty_like(x, memory_format=torch.channels_last)
    for images, result in _groups(x, output):
        tiles = _transform(from_input, _tiles(images, 6))  # (36, P, C)
        blocks = _transform(to_output, torch.bmm(tiles, weights))  # (16, P, C)
        _place(blocks, result)
    return output


def gradients(gradient: Tensor, x: Tensor, kernel: Tensor, for_input: bool) -> tuple[Tensor | None, Tensor]:
    """The gradients of `convolve` for x (if wanted) and for the kernel: each step transposed."""
    from_input, from_kernel, to_output = _matrices(x.dtype)
    weights = _transform(from_kernel, kernel.permute(2, 3, 0, 1)) if for_input else None
    to_weights = x.new_zeros(36, *kernel.shape[:2])  # (36, C out, C in)
    to_input = torch.empty_like(x, memory_format=torch.channels_last)
    for images, to_images, to_result in _groups(x, to_input, gradient):
        to_products = _transform(to_output.T, _tiles(to_result, 4))  # (36, P, C out)
        to_weights.baddbmm_(to_products.mT, _transform(from_input, _tiles(images, 6)))
        if weights is not None:
            _add_overlapping(_transform(from_input.T, torch.bmm(to_products, weights)), to_images)
    to_kernel = _transform(from_kernel.T, to_weights).unflatten(0, (3, 3)).permute(2, 3, 0, 1)
    return to_input if for_input else None, to_kernel


@cache
def _matrices(dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The transforms along one axis: (6, 6), (6, 3) and (4, 6)."""
    tensor = partial(torch.tensor, dtype=dtype, device="cpu")
    return tensor(_INPUT), tensor(_KERNEL_TIMES_24) / 24, tensor(_OUTPUT)


def _transform(matrix: Tensor, tiles: Tensor) -> Tensor:
    """Apply `matrix` along both leading tile axes; the result is (components, P or C, C)."""
    outputs, inputs = matrix.shape
    rows = torch.mm(matrix, tiles.contiguous().view(inputs, -1))
    both = torch.bmm(matrix.expand(outputs, -1, -1), rows.view(outputs, inputs, -1))
    return both.view(outputs**2, -1, tiles.shape[-1])


def _groups(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The same few images of each tensor, as (n, H, W, C)."""
    size = max(_GROUP_VALUES // tensors[0][0].numel(), 1)
    return zip(*(tensor.permute(0, 2, 3, 1).split(size) for tensor in tensors), strict=True)


def _tiles(images: Tensor, size: int) -> Tensor:
    """A view (size, size, n, rows, columns, C) of tiles that start every 4 cells."""
    _, height, width, _ = images.shape
    border = (size - 4) // 2
    padding = (0, 0, border, border + -width % 4, border, border + -height % 4)
    padded = F.pad(images, padding) if any(padding) else images
    return padded.unfold(1, size, 4).unfold(2, size, 4).permute(4, 5, 0, 1, 2, 3)


def _place(blocks: Tensor, images: Tensor) -> None:
    """Write the 4x4 blocks (16, P, C) into the images."""
    count, height, width, channels = images.shape
    fits = height % 4 == 0 and width % 4 == 0
    canvas = images if fits else images.new_empty(count, height + -height % 4, width + -width % 4, channels)
    slots = _tiles(canvas, 4)
    slots.copy_(blocks.view(slots.shape))
    if not fits:
        images.copy_(canvas[:, :height, :width])


def _add_overlapping(tiles: Tensor, images: Tensor) -> None:
    """Write the sum of the overlapping 6x6 tiles (36, P, C) into the images."""
    count, height, width, channels = images.shape
    rows, columns = -(-height // 4), -(-width // 4)
    tiles = tiles.view(6, 6, count, rows, columns, channels)
    canvas = images.new_zeros(count, 4 * rows + 4, 4 * columns + 4, channels)
    slots = _tiles(canvas, 4)
    # A tile's last two rows and columns fall into the next block's first two.
    slots[:, :, :, :-1, :-1].add_(tiles[:4, :4])
    slots[:2, :, :, 1:, :-1].add_(tiles[4:, :4])
    slots[:, :2, :, :-1, 1:].add_(tiles[:4, 4:])
    slots[:2, :2, :, 1:, 1:].add_(tiles[4:, 4:])
    images.copy_(canvas[:, 1 : height + 1, 1 : width + 1])
