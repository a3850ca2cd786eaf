"""Mean and variance maps, as `SourceMaps` reads them, at the places that `NormInputs` leaves out."""

from functools import partial

import torch
from detectron2.structures import Instances
from torch import Tensor

from ..modeling import Detector, ForwardPass, Layout, NormSite
from .alignment import SourceMaps
from .probes import NormInputs, Probe, RunningMaps, SourceStatistics


class MapProbe(Probe):
    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.maps: dict[NormSite, RunningMaps] = {}

    def add(self, site: NormSite, x: Tensor) -> None:
        sizes = self.sizes.at(site.stride)
        if site not in self.maps:
            self.maps[site] = RunningMaps(site.channels, sizes.everywhere[0], x.device)
        self.maps[site].add(x, sizes)

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        """The hooks have taken the batch in."""

    def results(self) -> dict[str, Tensor]:
        results = {}
        for site, maps in self.maps.items():
            results[f"{site.name}/mean"], results[f"{site.name}/variance"] = maps.mean_and_variance()
            results["images"] = torch.tensor(maps.count)
        return results


class OuterNormInputs(MapProbe):
    """At the input of the norms outside the blocks' main paths: the stem's and the projections'."""

    name = "outer_norm_inputs"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        self.hooks += [site.on_input(partial(self.add, site)) for site in _outer_norms(model.layout)]


def input_map_probes(layout: Layout) -> list[type[Probe]]:
    """The probes that together cover the input of every norm."""
    return [NormInputs, OuterNormInputs] if _outer_norms(layout) else [NormInputs]


def input_maps(source: SourceStatistics, layout: Layout, sites: list[NormSite]) -> dict[NormSite, SourceMaps]:
    """The sites' maps, from the results of `input_map_probes`."""
    outer = _outer_norms(layout)
    return {
        site: SourceMaps(source[OuterNormInputs.name if site in outer else NormInputs.name], site)
        for site in sites
    }


def _outer_norms(layout: Layout) -> list[NormSite]:
    inner = set(layout.inner_norms())
    return [site for site in layout.norms if site not in inner]
