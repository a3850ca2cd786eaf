"""Gaussians of the source set's pooled features, over its images and over each class's RoIs."""

from functools import partial

import torch
from detectron2.structures import Instances, pairwise_iou
from detectron2.utils import comm
from torch import Tensor
from torch.nn import functional as F

from ..distributed import sum_in_place
from ..modeling import CDBufferMeta, ForwardPass, NormSite
from .box_head import BoxHeadTap
from .gaussians import RunningGaussians, level_means, spatial_means
from .probes import Probe
from .rois import ROI_SIZE, RoIPooler

SAMPLE_IMAGES = 20
MIN_IOU = 0.5


class LevelGaussians(Probe):
    """For each output of the backbone, the Gaussian of the images' spatial means.

    "<level>/in_domain" is the KL divergence at which the mean of the first 20 images lies from it.
    """

    name = "level_gaussians"

    def __init__(self, model: CDBufferMeta) -> None:
        super().__init__(model)
        shapes = model.backbone.output_shape()
        self.gaussians = {
            level: RunningGaussians(1, shape.channels, model.device, full=True)
            for level, shape in shapes.items()
        }
        self.samples: dict[str, list[Tensor]] = {level: [] for level in shapes}

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        for level, means in level_means(self.model, result.features, self.sizes).items():
            self.gaussians[level].add(means)
            if len(self.samples[level]) < SAMPLE_IMAGES:
                self.samples[level] += torch.cat(comm.all_gather(means.cpu()))

    def results(self) -> dict[str, Tensor]:
        results: dict[str, Tensor] = {}
        for level, gaussians in self.gaussians.items():
            results |= gaussians.results(level)
            mean, covariance = (results[f"{level}/{key}"][0].cpu() for key in ("mean", "covariance"))
            gap = torch.stack(self.samples[level][:SAMPLE_IMAGES]).mean(0).to(mean) - mean
            # With fewer images than channels the covariance has no inverse.
            results[f"{level}/in_domain"] = gap @ torch.linalg.pinv(covariance, hermitian=True) @ gap / 2
        return results


class ObjectGaussians(Probe):
    """Under "objects": for each class, the Gaussian of the box head's features on its labelled objects."""

    name = "object_gaussians"
    needs_labels = True

    def __init__(self, model: CDBufferMeta) -> None:
        super().__init__(model)
        self.head = BoxHeadTap(model)
        self.hooks += self.head.hooks
        self.gaussians = RunningGaussians(self.head.classes, self.head.channels, model.device, full=True)

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        features, _ = self.head.take()
        if labels:
            classes = [_matched_classes(*pair) for pair in zip(result.proposals, labels, strict=True)]
            self.gaussians.add(features, torch.cat(classes))

    def results(self) -> dict[str, Tensor]:
        return self.gaussians.results("objects")


def _matched_classes(proposals: Instances, labels: Instances) -> Tensor:
    """Each proposal's class: that of the object it overlaps most, or -1 if none by more than MIN_IOU."""
    overlaps = pairwise_iou(proposals.proposal_boxes, labels.gt_boxes)
    best = F.pad(overlaps, (1, 0), value=MIN_IOU).argmax(1)  # a first column that stands for "none"
    return F.pad(labels.gt_classes, (1, 0), value=-1)[best]


class InputGaussians(Probe):
    """At every norm's input: diagonal Gaussians of the images and of each detected class's RoIs.

    They are under "<site>/images" and "<site>/objects"; "<site>/roi_mean" is the mean RoI feature.
    """

    name = "input_gaussians"

    def __init__(self, model: CDBufferMeta) -> None:
        super().__init__(model)
        sites = model.layout.norms
        gaussians = partial(RunningGaussians, device=model.device, full=False)
        zeros = partial(torch.zeros, dtype=torch.float64, device=model.device)
        self.images = {site: gaussians(1, site.channels) for site in sites}
        self.objects = {site: gaussians(model.roi_heads.num_classes, site.channels) for site in sites}
        self.roi_sums = {site: zeros(site.channels, ROI_SIZE, ROI_SIZE) for site in sites}
        self.held: dict[NormSite, Tensor] = {}
        self.hooks += [site.on_input(partial(self.held.__setitem__, site)) for site in sites]

    def update(self, result: ForwardPass, labels: list[Instances]) -> None:
        pool = RoIPooler(result.detections)
        for site, x in self.held.items():
            rois = pool(x, site.stride)
            self.images[site].add(spatial_means(x, self.sizes.at(site.stride)))
            self.objects[site].add(rois.mean((2, 3)), pool.classes)
            self.roi_sums[site] += rois.sum(0)
        self.held.clear()

    def results(self) -> dict[str, Tensor]:
        sum_in_place(*self.roi_sums.values())
        results: dict[str, Tensor] = {}
        for site, roi_sum in self.roi_sums.items():
            results |= self.images[site].results(f"{site.name}/images")
            results |= self.objects[site].results(f"{site.name}/objects")
            results["rois"] = results[f"{site.name}/objects/count"].sum()
            results[f"{site.name}/roi_mean"] = (roi_sum / results["rois"].clamp(min=1)).float()
        return results
