"""Source moments over a coarse grid, whose size does not depend on the frames'."""

import math

import torch
from detectron2.structures import Instances
from torch import Tensor
from torch.nn import functional as F

from ..distributed import gathered, sum_in_place
from ..modeling import Detector, ForwardPass, ImageSizes, NormSite
from ..modeling.image_sizes import Size
from .moments import cell_sums, moments_from
from .probes import NormInputs

CELLS = 200  # about square. Raising it follows uneven fog more closely, and a batch's own content too.
_KEPT_FRAMES = 256  # that tell how single frames vary
_SHRINKAGE = 0.1  # of the frames' covariance. Raising it hides slight noise and blur from the gauge.
_FLAT = 0.003  # of the variance. Raising it keeps more of a plain sky's noise from being amplified.


class RunningCells:
    """The mean and variance of the values in each cell."""

    def __init__(self, channels: int, size: Size, device: torch.device) -> None:
        rows = max(round(math.sqrt(CELLS * size[0] / size[1])), 1)
        self.grid, self.count = (min(rows, CELLS, size[0]), min(max(CELLS // rows, 1), size[1])), 0
        self.sums = torch.zeros(2, channels, *self.grid, dtype=torch.float64, device=device)

    def add(self, x: Tensor, sizes: ImageSizes) -> None:
        self.count += sizes.count
        self.sums += cell_sums(x, sizes, self.sums.new_zeros(x.shape[1]), self.grid)[0]

    def mean_and_variance(self) -> tuple[Tensor, ...]:
        """Each (h, w, C), over all processes. Call it once, at the end."""
        sum_in_place(self.sums)
        return tuple(each[0].permute(1, 2, 0).float() for each in moments_from(self.sums, self.count))


class CellInputs(NormInputs):
    """`NormInputs` by cell, at the first norm too.

    Of single frames there, it also has the usual "contrast" (h, w), and how their `frame_profiles` vary.
    "light" has the lowest and the median of the frames' `grey_level`.
    """

    name = "cell_inputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.first = model.layout.norms[0]
        self.frames: list[Tensor] = []  # each (2, C, h, w)
        self.levels: list[Tensor] = []
        self.hooks.append(model.on_frames(lambda frames: self.levels.extend(map(grey_level, frames))))

    def sites(self) -> list[NormSite]:
        return list(dict.fromkeys([self.model.layout.norms[0], *super().sites()]))

    def new_maps(self, site: NormSite, size: Size) -> RunningCells:
        return RunningCells(site.channels, size, self.model.device)

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        x, sizes = self.held[self.first], self.sizes.at(self.first.stride)
        super().update(result, labels)
        if len(self.frames) < _KEPT_FRAMES:
            own = frame_moments(x, sizes, self.maps[self.first].grid)[: len(sizes.own)]
            self.frames += gathered(map(torch.clone, own.cpu()))

    def results(self) -> dict[str, Tensor]:
        results, frames = super().results(), torch.stack(self.frames[:_KEPT_FRAMES])
        mean, variance = (results[f"{self.first.name}/{key}"].cpu() for key in ("mean", "variance"))
        spread = channel_spread(mean, variance)[1]
        levels = torch.stack(gathered(level.cpu() for level in self.levels))
        results["light"] = torch.stack([levels.min(), levels.median()])
        results["contrast"] = log_contrast(frames, spread).mean(0)[0]
        profiles = frame_profiles(frames, spread).double()
        offsets = profiles - profiles.mean(0)
        powers, axes = torch.linalg.eigh(offsets.T @ offsets)
        whitening = axes * (powers + _SHRINKAGE * powers.mean() + 1e-12).rsqrt()
        leverage = (offsets @ whitening).square().sum(1)
        usual = (leverage / (1 - leverage)).sqrt().mean()  # each frame's distance, had it been left out
        results["profile"] = profiles.mean(0).float()
        results["whitening"] = (whitening / usual.clamp(min=1e-6)).float()
        return results


def grey_level(frame: Tensor) -> Tensor:
    return frame[:, ::8, ::8].float().mean()


def channel_spread(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and standard deviation (C,), from its cells' (h, w, C). The latter is never 0."""
    overall = variance.mean((0, 1)) + mean.var((0, 1), correction=0)
    centre = mean.mean((0, 1))
    return centre, (overall + 1e-6 * centre.square()).sqrt().clamp(min=1e-12)


def frame_moments(x: Tensor, sizes: ImageSizes, grid: Size) -> Tensor:
    """(N, 2, C, h, w): each image's mean and mean square in each cell. A placeholder counts whole."""
    x, moments = x.detach(), []
    for image, (height, width) in zip(x.split(1), sizes.own or [(x.shape[2], x.shape[3])], strict=True):
        picture = image[:, :, :height, :width].to(torch.promote_types(x.dtype, torch.float32))
        moments.append(torch.cat([F.adaptive_avg_pool2d(each, grid) for each in (picture, picture.square())]))
    return torch.stack(moments)


def log_contrast(moments: Tensor, spread: Tensor) -> Tensor:
    """(N, 1, h, w): how much the channels vary within each cell, from `frame_moments`."""
    return (_cell_variance(moments, spread).mean(1, keepdim=True) + _FLAT).log() / 2


def frame_profiles(moments: Tensor, spread: Tensor) -> Tensor:
    """(N, 2 C): each channel's mean, and its mean log deviation within a cell, where noise shows."""
    deviations = (_cell_variance(moments, spread) + _FLAT).log().mean((2, 3)) / 2
    return torch.cat([moments[:, 0].mean((2, 3)) / spread, deviations], 1)


def _cell_variance(moments: Tensor, spread: Tensor) -> Tensor:
    return (moments[:, 1] - moments[:, 0].square()).clamp(min=0) / spread.view(-1, 1, 1).square()
