"""PruningTTA (arXiv 2506.02462): aligns features by training gamma, and prunes the sensitive channels."""

from functools import partial

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.keys import method_keys
from ...distributed import global_mean, total
from ...modeling import Detector, ForwardPass, NormSite
from ...statistics.discrepancy import METRICS, image_distances, normalized
from ...statistics.gaussians import RunningGaussians, spatial_means
from ...statistics.probes import NormInputs, Probe
from ...statistics.rois import RoIPooler
from ...statistics.source_maps import SourceMaps, input_map_probes, input_maps
from .. import needs
from ..registry import METHOD_REGISTRY
from .base import Baseline
from .folded import unfold, unfolding_probes
from .mean_alignment import ClassAlignment, MeanAlignment

KEYS = method_keys("PRUNING_TTA")
# A channel is switched off while its |gamma| is below this.
KEYS.THRESHOLD = 0.05
# Never prune, nor count, the channels that are below the threshold in the source model already.
KEYS.SPARE_WEAK = True
# From this pruned share on, the sparsity loss stops and reactivation starts.
KEYS.PRUNED_SHARE = 0.05
# The weight of the sparsity loss.
KEYS.SPARSITY_WEIGHT = 0.05
# The chance per step that a pruned channel gets its source gamma back.
KEYS.REACTIVATION = 0.01
# The weight of a batch in the running target means.
KEYS.MEAN_RATE = 0.5

MIN_VARIANCE = 1e-4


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


@METHOD_REGISTRY.register()
class PruningTTA(Baseline):
    """Vectors over channels hold all layers, one after the other."""

    name = "pruning_tta"
    needs = (needs.norms, needs.class_count)
    ranges = {f"PRUNING_TTA.{key}": (0, 1) for key in ("PRUNED_SHARE", "REACTIVATION", "MEAN_RATE")}
    ranges |= {f"PRUNING_TTA.{key}": (0,) for key in ("THRESHOLD", "SPARSITY_WEIGHT")}

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        super().probes(cfg, model)
        return [InputGaussians, *input_map_probes(model.layout), *unfolding_probes(model.layout)]

    def setup(self) -> None:
        self.options = options = self.cfg.TTA.PRUNING_TTA
        unfold(self.layout, self.source)  # a folded gamma says nothing about its channel's strength
        self.source_gammas = self._gammas().detach()
        self.weak = self.source_gammas.abs() < options.THRESHOLD

        statistics, maps = self.source[InputGaussians.name], input_maps(self.source)
        self.maps = {site: SourceMaps(maps, site) for site in self.sites}
        self.roi_means: dict[NormSite, Tensor] = {}
        if statistics["rois"] > 0:
            self.roi_means = {s: statistics[f"{s.name}/roi_mean"].to(s.norm.weight) for s in self.sites}
        self.images = MeanAlignment(*self._gaussians("images"), rate=lambda _: options.MEAN_RATE)
        self.objects = ClassAlignment(*self._gaussians("objects"), rate=lambda _: options.MEAN_RATE)

        self.inputs: dict[NormSite, Tensor] = {}  # of the current batch
        self.hooks += [site.on_input(partial(self._hold, site)) for site in self.sites]
        if not self.head_gradients:
            self.hooks += self.layout.confine_gradients(self.layout.blocks_in(self.cfg.TTA.STAGES)[-1])

    def trainable(self) -> list[nn.Parameter]:
        return [site.norm.get_parameter("weight") for site in self.sites]

    @torch.no_grad()
    def before_forward(self) -> None:
        gammas = self._gammas()
        self.pruned = gammas.abs() < self.options.THRESHOLD
        if self.options.SPARE_WEAK:
            self.pruned &= ~self.weak
        self.pruned_share = self.pruned.to(gammas.dtype).mean()
        self.at_limit = self.pruned_share >= self.options.PRUNED_SHARE
        for site, mask in zip(self.sites, self._split((~self.pruned).to(gammas.dtype)), strict=True):
            site.norm.mask = mask

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        pool = RoIPooler(result.rois)
        images, objects, sensitivities = [], [], []
        for site in self.sites:
            x = self.inputs.pop(site)
            rois = pool(x, site.stride)
            images.append(spatial_means(x, self.sizes.at(site.stride)))
            objects.append(rois.mean((2, 3)))
            sensitivities.append(self._sensitivity(site, x, rois))
        sparsity = (torch.cat(sensitivities) * self._gammas()).abs().sum()
        return {
            "image": self.images(torch.cat(images, 1)),
            "object": self.objects(torch.cat(objects, 1), pool.classes),
            "sparsity": self.options.SPARSITY_WEIGHT * sparsity * ~self.at_limit,
        }

    def metrics(self) -> dict[str, Tensor]:
        return {"pruned_share": self.pruned_share, "weak_share": self.weak.float().mean()}

    def after_update(self) -> None:
        drawn = torch.rand(len(self.pruned), generator=self.generator()) < self.options.REACTIVATION
        revived = drawn.to(self.pruned.device, non_blocking=True) & self.pruned & self.at_limit
        gammas = torch.where(revived, self.source_gammas, self._gammas())
        for site, gamma in zip(self.sites, self._split(gammas), strict=True):
            site.norm.weight.copy_(gamma)

    def _hold(self, site: NormSite, x: Tensor) -> None:
        if self.adapting:
            self.inputs[site] = x  # until the detections, which are the RoIs, are known

    @torch.no_grad()
    def _sensitivity(self, site: NormSite, x: Tensor, rois: Tensor) -> Tensor:
        """How far each channel lies from the source, relative to the layer's others: (C,), no gradient."""
        metric, sizes = METRICS["l1"], self.sizes.at(site.stride)
        sensitivity = normalized(total(image_distances(x, sizes, self.maps[site], metric)))
        if self.roi_means:
            sensitivity += normalized(global_mean(metric(rois, self.roi_means[site][None])))
        return sensitivity

    def _gaussians(self, kind: str) -> tuple[Tensor, Tensor]:
        """The source's means and precisions, each (K, channels)."""
        statistics, like = self.source[InputGaussians.name], self.source_gammas
        mean, variance = (
            torch.cat([statistics[f"{site.name}/{kind}/{key}"] for site in self.sites], 1).to(like)
            for key in ("mean", "covariance")
        )
        known = statistics[f"{self.sites[0].name}/{kind}/count"] > 1  # other classes are not aligned
        return mean, known[:, None].to(like) / variance.clamp(min=MIN_VARIANCE)

    def _gammas(self) -> Tensor:
        return torch.cat([site.norm.weight for site in self.sites])

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split([site.channels for site in self.sites])
