"""What clear frames look like, and how much they vary from one to the next."""

from functools import partial

import torch
from detectron2.structures import Instances
from torch import Tensor

from ...distributed import sum_in_place
from ...modeling import Detector, ForwardPass, NormSite
from ...scene.signature import (
    SIGNATURE_SIZE,
    power_spectrum,
    signature_and_structure,
    spectrum_shape,
    thumbnail,
    thumbnail_grid,
    tone_shares,
)
from ...statistics.probes import Probe


class ClearFrames(Probe):
    """Stores "<name>/mean" and "<name>/spread" (the variance between frames) of each per-frame summary.

    The names: thumbnail, signature, signature_products, tone, power, spectrum_shape, and for each
    norm's input <site>/mean, <site>/square and <site>/log_variance.
    """

    name = "clear_frames"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.count = 0
        self.grid = (0, 0)
        self.sums: dict[str, Tensor] = {}  # (2, ...): of the values and of their squares
        self.hooks.append(model.on_frames(self._see_frames))
        self.hooks += [site.on_input(partial(self._see_features, site)) for site in model.layout.norms]

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        self.count += self.sizes.count

    def results(self) -> dict[str, Tensor]:
        results = {"images": torch.tensor(self.count)}
        for name, sums in self.sums.items():
            sum_in_place(sums)
            mean = sums[0] / self.count
            results[f"{name}/mean"] = mean
            results[f"{name}/spread"] = (sums[1] - sums[0] * mean).clamp(min=0) / (self.count - 1)
        return results

    def _see_frames(self, frames: list[Tensor]) -> None:
        if not self.count:
            self.grid = thumbnail_grid(self.sizes.everywhere[0])
        like, weight = self.model.like, int(bool(frames))  # as in `_see_features`
        for frame in [frame.to(like) for frame in frames] or [like.new_zeros(3, *self.sizes.largest)]:
            numbers, power = signature_and_structure(frame)[0].double(), power_spectrum(frame)
            self._add("thumbnail", thumbnail(frame, self.grid), weight)
            self._add("signature", numbers, weight)
            self._add("signature_products", numbers.view(SIGNATURE_SIZE, 1) * numbers, weight)
            self._add("tone", tone_shares(frame), weight)
            self._add("power", power, weight)
            self._add("spectrum_shape", spectrum_shape(power), weight)

    def _see_features(self, site: NormSite, x: Tensor) -> None:
        sizes = self.sizes.at(site.stride)
        weight = int(bool(sizes.own))  # a placeholder counts with 0, so that every process has the same sums
        for image, (height, width) in zip(x, sizes.own or [sizes.largest], strict=False):
            cells = image[:, :height, :width].permute(1, 2, 0).flatten(0, 1)  # (h * w, C)
            mean = cells.mean(0)
            variance = (cells - mean).square_().mean(0)
            self._add(f"{site.name}/mean", mean, weight)
            self._add(f"{site.name}/square", variance + mean.double() ** 2, weight)
            self._add(f"{site.name}/log_variance", (variance + site.norm.eps).log(), weight)

    def _add(self, name: str, values: Tensor, weight: int) -> None:
        powers = torch.stack([values.double(), values.double() ** 2]) * weight
        self.sums[name] = self.sums.get(name, 0) + powers
