"""Gaussians of the source set's pooled features, over its images and over each class's RoIs."""

import torch
from detectron2.structures import Instances, pairwise_iou
from torch import Tensor
from torch.nn import functional as F

from ....distributed import gathered
from ....modeling import Detector, ForwardPass, ImageSizes
from ....statistics.box_head import BoxHeadTap
from ....statistics.gaussians import RunningGaussians, spatial_means
from ....statistics.probes import Probe

SAMPLE_IMAGES = 20
MIN_IOU = 0.5


def level_means(model: Detector, features: dict[str, Tensor], sizes: ImageSizes) -> dict[str, Tensor]:
    """The spatial means of each of the backbone's outputs."""
    shapes = model.backbone.output_shape()
    return {level: spatial_means(x, sizes.at(shapes[level].stride)) for level, x in features.items()}


class LevelGaussians(Probe):
    """For each output of the backbone, the Gaussian of the images' spatial means.

    "<level>/in_domain" is the KL divergence at which the mean of the first 20 images lies from it.
    """

    name = "level_gaussians"

    def __init__(self, model: Detector) -> None:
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
                self.samples[level] += gathered(map(torch.clone, means.cpu()))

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

    def __init__(self, model: Detector) -> None:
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
