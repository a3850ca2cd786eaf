"""Small summaries of one frame, (3, H, W) in 0 to 255, that do not depend on its size."""

import math
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional as F

PATCH = 16
SIGNATURE_SIZE = 21
STRUCTURE_GRID = (16, 32)
_THUMBNAIL_CELLS = 6400
_PATCHES = 200


def thumbnail_grid(size: tuple[int, int]) -> tuple[int, int]:
    """A fixed number of square cells, none smaller than two pixels."""
    cell = max(math.sqrt(size[0] * size[1] / _THUMBNAIL_CELLS), 2)
    return max(round(size[0] / cell), 1), max(round(size[1] / cell), 1)


def thumbnail(frame: Tensor, grid: tuple[int, int]) -> Tensor:
    return F.adaptive_avg_pool2d(frame[None], grid)[0]


def opponent_colours(like: Tensor) -> Tensor:
    """An orthonormal (3, 3) change from three primaries to brightness and two colour differences."""
    return _constants(like.device, like.dtype)["colours"]


def power_spectrum(frame: Tensor) -> Tensor:
    """The mean power of patches spread over the frame, by opponent colour and frequency: (3, 16, 9)."""
    if min(frame.shape[1:]) < PATCH:
        frame = F.pad(frame, (0, PATCH, 0, PATCH), "replicate")
    step = max(round(math.sqrt(frame[0].numel() / _PATCHES)), PATCH)
    patches = frame.unfold(1, PATCH, step).unfold(2, PATCH, step).reshape(3, -1)
    patches = (opponent_colours(frame) @ patches).view(3, -1, PATCH, PATCH)
    window = _constants(frame.device, frame.dtype)["window"]
    spectra = torch.fft.rfft2(patches.sub_(patches.mean((2, 3), keepdim=True)).mul_(window))
    # 1/12 is the power of rounding to 8 bits; nothing below it is signal.
    return torch.view_as_real(spectra).square().mean(1).sum(-1) + 1 / 12


def spectrum_shape(power: Tensor) -> Tensor:
    """Log power relative to the lowest frequency's, which a change of contrast leaves alone."""
    return torch.log(power / power[:, :1, :1])


def tone_shares(frame: Tensor) -> Tensor:
    """Per colour, the share of pixels up to every fourth level: (3, 64)."""
    smooth = F.avg_pool2d(frame, 3, ceil_mode=True)  # noise would widen the histogram
    bins = smooth.flatten(1).div(4).long().clamp_(0, 63)
    counts = frame.new_zeros(3, 64).scatter_add_(1, bins, frame.new_ones(()).expand(bins.shape))
    return counts.cumsum(1) / bins.shape[1]


def signature_and_structure(frame: Tensor) -> tuple[Tensor, Tensor]:
    """What weather changes, and what it leaves.

    The signature has 3 numbers of tone, 2 of colour, 7 of texture, and the contrast of 9 regions.
    The structure is a unit vector of coarse edges; the product of two tells how alike the views are.
    """
    small = thumbnail(frame, (36, 72))
    grey = small.mean(0)
    ranked = grey.flatten().sort().values
    tone = (torch.stack([ranked[int(share * len(ranked))] for share in (0.05, 0.5, 0.95)]) + 10).log()
    colour = opponent_colours(frame)[1:] @ small.mean((1, 2)) / 20
    texture = (_constants(frame.device, frame.dtype)["bands"] @ power_spectrum(frame).flatten()).log() / 2
    contrast = (F.adaptive_avg_pool2d(_detail(grey[None]).abs(), 3).flatten() + 0.5).log()

    edges = _detail(thumbnail(grey[None], STRUCTURE_GRID))
    # Dividing by the local contrast takes out most of what weather does.
    structure = F.normalize((edges / (local_mean(edges.abs()) + 0.5)).flatten(), dim=0)
    return torch.cat([tone, colour, texture, contrast]), structure


def local_mean(maps: Tensor) -> Tensor:
    """Of each 3x3 neighbourhood in (C, h, w)."""
    return F.avg_pool2d(maps, 3, 1, 1, count_include_pad=False)


def _detail(maps: Tensor) -> Tensor:
    return maps - local_mean(maps)


@cache
def _constants(device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
    """Made once, so that no frame waits for a copy to the device."""
    hann = torch.hann_window(PATCH + 2, periodic=False)[1:-1]
    down, across = torch.meshgrid(
        torch.fft.fftfreq(PATCH, 1 / PATCH).abs(), torch.fft.rfftfreq(PATCH, 1 / PATCH), indexing="ij"
    )
    radius = torch.hypot(down, across)  # in cycles per patch
    rings = [(low < radius) & (radius <= high) for low, high in pairwise((0.5, 1.5, 3, 5, 12))]
    fine = radius > 3
    bands = torch.zeros(7, 3, *radius.shape)  # each averages a part of the power spectrum
    bands[:6, 0] = torch.stack([*rings, fine & (across > 2 * down), fine & (down > 2 * across)])
    bands[6, 1:] = fine  # of the colour differences
    constants = {
        "colours": F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1),
        "window": hann.outer(hann) / hann.square().sum(),
        "bands": F.normalize(bands.flatten(1), p=1, dim=1),
    }
    return {name: value.to(device, dtype) for name, value in constants.items()}
