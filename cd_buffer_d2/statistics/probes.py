"""Probes measure the source set, streaming: their memory does not depend on the number of images."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from detectron2.structures import Instances
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..distributed import sum_in_place
from ..modeling import Detector, ForwardPass, ImageSizes, NormSite
from ..modeling.image_sizes import Size
from .moments import on_grid, regions
from .rois import ROI_SIZE, RoIPooler

# Each probe's results, by the probe's name.
SourceStatistics = Mapping[str, Mapping[str, Tensor]]


class Probe(ABC):
    """Watches the unadapted model. Its results are stored under `name`, which must change if they do."""

    name: ClassVar[str]
    needs_labels: ClassVar[bool] = False

    def __init__(self, model: Detector) -> None:
        self.model = model
        self.hooks: list[RemovableHandle] = []  # removed when the source set ends
        self.sizes = ImageSizes()  # of the current batch

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:  # noqa: B027 (hooks may do it all)
        """Take in a batch. With `needs_labels`, each image has gt_boxes (input pixels) and gt_classes."""

    @abstractmethod
    def results(self) -> dict[str, Tensor]:
        """The statistics over all processes."""


class RunningMaps:
    """The mean and unbiased variance at each location, by Welford's method.

    That is exact enough in float32, and so takes no more memory than the results.

    The maps take the size of the first image; others are resampled to it.
    """

    def __init__(self, channels: int, grid: Size, device: torch.device) -> None:
        self.grid = grid
        self.count = self._own = 0
        self.mean, self.squares = (torch.zeros(*grid, channels, device=device) for _ in range(2))

    def add(self, x: Tensor, sizes: ImageSizes) -> None:
        self.count += sizes.count
        if x.dtype == torch.float64:
            self.mean, self.squares = self.mean.double(), self.squares.double()
        parts = (x[region] for region in regions(x, sizes))
        for part in parts if set(sizes.own) == {self.grid} else [on_grid(x, sizes, self.grid)]:
            for image in part.permute(0, 2, 3, 1):
                self._own += 1
                step = image - self.mean
                self.mean.add_(step, alpha=1 / self._own)
                self.squares.addcmul_(step, step, value=1 - 1 / self._own)

    def mean_and_variance(self) -> tuple[Tensor, Tensor]:
        """Each (H, W, C), over all processes. Call it once, at the end."""
        sum_in_place(mean := self.mean * (self._own / self.count))
        step = self.mean.sub_(mean)
        sum_in_place(self.squares.addcmul_(step, step, value=self._own))
        return self.mean.copy_(mean).float(), self.squares.div_(self.count - 1).float()


class MapProbe(Probe):
    """Gives what `SourceMaps` reads, of the features that are added."""

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.maps: dict[NormSite, Any] = {}

    def new_maps(self, site: NormSite, size: Size) -> Any:
        return RunningMaps(site.channels, size, self.model.device)

    def add(self, site: NormSite, x: Tensor) -> None:
        sizes = self.sizes.at(site.stride)
        if site not in self.maps:
            self.maps[site] = self.new_maps(site, sizes.everywhere[0])
        self.maps[site].add(x, sizes)

    def results(self) -> dict[str, Tensor]:
        results = {}
        for site, maps in self.maps.items():
            results[f"{site.name}/mean"], results[f"{site.name}/variance"] = maps.mean_and_variance()
            results["images"] = torch.tensor(maps.count)
        return results


class NormInputs(MapProbe):
    """At the input of each block's norms: the mean map, the variance map and the mean RoI feature."""

    name = "norm_inputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        sites = self.sites()
        zeros = partial(torch.zeros, dtype=torch.float64, device=model.device)
        self.roi_sums = {site: zeros(site.channels, ROI_SIZE, ROI_SIZE) for site in sites}
        self.roi_count = zeros(())
        self.held: dict[NormSite, Tensor] = {}
        self.hooks += [site.on_input(partial(self.held.__setitem__, site)) for site in sites]

    def sites(self) -> list[NormSite]:
        return self.model.layout.inner_norms()

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        pool = RoIPooler(result.rois)
        self.roi_count += len(pool.boxes)
        for site, x in self.held.items():
            rois = pool(x, site.stride)
            self.roi_sums[site] += rois.sum(0)
            self.add_with_rois(site, x, rois, pool.classes)
        self.held.clear()

    def add_with_rois(self, site: NormSite, x: Tensor, rois: Tensor, classes: Tensor) -> None:
        self.add(site, x)

    def results(self) -> dict[str, Tensor]:
        sum_in_place(self.roi_count, *self.roi_sums.values())
        results = super().results() | {"rois": self.roi_count}
        for site, roi_sum in self.roi_sums.items():
            results[f"{site.name}/roi_mean"] = (roi_sum / self.roi_count.clamp(min=1)).float()
        return results
