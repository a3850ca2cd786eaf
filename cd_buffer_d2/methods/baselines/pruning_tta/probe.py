"""Gaussians of the source set at every norm's input."""

from functools import partial

from torch import Tensor

from ....modeling import Detector, NormSite
from ....statistics.gaussians import RunningGaussians, spatial_means
from ....statistics.probes import NormInputs


class InputGaussians(NormInputs):
    """At every norm's input: diagonal Gaussians of the images and of each detected class's RoIs.

    They are under "<site>/images" and "<site>/objects", and take the place of the maps.
    """

    name = "input_gaussians"

    def __init__(self, model: Detector) -> None:
        super().__init__(model)
        gaussians = partial(RunningGaussians, device=model.device, full=False)
        self.images = {site: gaussians(1, site.channels) for site in self.sites()}
        self.objects = {site: gaussians(model.num_classes, site.channels) for site in self.sites()}

    def sites(self) -> list[NormSite]:
        return list(self.model.layout.norms)

    def add_with_rois(self, site: NormSite, x: Tensor, rois: Tensor, classes: Tensor) -> None:
        self.images[site].add(spatial_means(x, self.sizes.at(site.stride)))
        self.objects[site].add(rois.mean((2, 3)), classes)

    def results(self) -> dict[str, Tensor]:
        results = super().results()
        for site in self.sites():
            results |= self.images[site].results(f"{site.name}/images")
            results |= self.objects[site].results(f"{site.name}/objects")
        return results
