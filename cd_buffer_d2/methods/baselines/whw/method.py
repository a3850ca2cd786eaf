"""WHW (Yoo et al., CVPR 2024): adapters beside the blocks align image and object features."""

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ....config.keys import method_keys
from ....modeling import BlockSite, Detector, ForwardPass
from ....statistics.box_head import BoxHeadTap
from ....statistics.probes import Probe
from ... import needs
from ...registry import METHOD_REGISTRY
from ..base import Baseline
from ..mean_alignment import ClassAlignment, MeanAlignment
from .probes import LevelGaussians, ObjectGaussians, level_means

KEYS = method_keys("WHW")
# An adapter's input channels over its hidden width.
KEYS.REDUCTION = 32
# Each image or RoI moves its running target mean by 1 / MEMORY of the way.
KEYS.MEMORY = 128
# Add the class-wise object loss, which needs source labels.
KEYS.OBJECT_ALIGNMENT = True
# The largest norm of the whole gradient.
KEYS.CLIP_NORM = 1.0
# Skip updates while the image loss is low and steady.
KEYS.SKIP = False
# When skipping, update on every n-th batch regardless,
KEYS.SKIP_PERIOD = 10
# and when the image loss exceeds this multiple of its level within the source set,
KEYS.SKIP_SOURCE_RATIO = 2.2
# or this multiple of its own running average.
KEYS.SKIP_RISE_RATIO = 1.05

MIN_WIDTH = 2  # of an adapter; ResNet-50's narrowest
MIN_SCORE = 0.5
MAX_DIVERGENCE = 1e5
RIDGE = 1 / 30  # times the covariance's largest entry


@METHOD_REGISTRY.register()
class WHW(Baseline):
    name = "whw"
    needs = (needs.norms, needs.box_head)
    ranges = {f"WHW.{key}": (1,) for key in ("REDUCTION", "MEMORY", "SKIP_PERIOD")}
    ranges |= {f"WHW.{key}": (0,) for key in ("CLIP_NORM", "SKIP_SOURCE_RATIO", "SKIP_RISE_RATIO")}
    head_gradients = True

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        super().probes(cfg, model)
        return [LevelGaussians, ObjectGaussians] if cfg.TTA.WHW.OBJECT_ALIGNMENT else [LevelGaussians]

    def setup(self) -> None:
        self.options = options = self.cfg.TTA.WHW
        blocks = self.layout.blocks_in(self.cfg.TTA.STAGES)
        self.adapters = nn.ModuleList(_build_adapter(block, options.REDUCTION) for block in blocks)
        for block, adapter in zip(blocks, self.adapters, strict=True):
            self.hooks += block.branch_from_hidden(adapter)

        levels = self.model.backbone.output_shape()
        self.images = nn.ModuleDict(
            {level: self._build_alignment(MeanAlignment, LevelGaussians, level) for level in levels}
        )
        if options.OBJECT_ALIGNMENT:
            self.objects = self._build_alignment(ClassAlignment, ObjectGaussians, "objects")
            self.head = BoxHeadTap(self.model)
            self.hooks += self.head.hooks

        self.in_domain = sum(
            float(self.source[LevelGaussians.name][f"{level}/in_domain"]) for level in levels
        )
        if options.SKIP:
            self.scalars = {"batch": -1, "paused": False, "average": 0.0}

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.SGD(parameters, self.cfg.TTA.LR, momentum=0.9, weight_decay=1e-4)

    def wants_update(self) -> bool:
        if not self.options.SKIP:
            return True
        self.scalars["batch"] += 1
        return not self.scalars["paused"] or self._period_is_up()

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        means = level_means(self.model, result.features, self.sizes)
        losses = {"image": torch.stack([self.images[level](means[level]) for level in self.images]).sum()}
        if self.options.OBJECT_ALIGNMENT:
            features, logits = self.head.take()
            scores, classes = logits.detach().softmax(1)[:, :-1].max(1)
            losses["object"] = self.objects(features, classes.masked_fill(scores < MIN_SCORE, -1))
        if self.options.SKIP and self._pauses(losses["image"].item()):
            return {name: loss.detach() for name, loss in losses.items()}
        return losses

    def after_backward(self) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), self.options.CLIP_NORM)

    def _period_is_up(self) -> bool:
        return self.scalars["batch"] % self.options.SKIP_PERIOD == 0

    def _pauses(self, image_loss: float) -> bool:
        """Whether to leave out this update, and those up to the end of the period."""
        scalars = self.scalars
        far = image_loss > self.options.SKIP_SOURCE_RATIO * self.in_domain
        rising = image_loss > self.options.SKIP_RISE_RATIO * (scalars["average"] + 1e-7)
        scalars["average"] = 0.99 * scalars["average"] + 0.01 * image_loss
        scalars["paused"] = not (far or rising or self._period_is_up())
        return bool(scalars["paused"])

    def _build_alignment(self, kind: type[MeanAlignment], probe: type[Probe], prefix: str) -> MeanAlignment:
        count, mean, covariance = (
            self.source[probe.name][f"{prefix}/{key}"] for key in ("count", "mean", "covariance")
        )
        like, memory = self.model.like, self.options.MEMORY
        precision = torch.zeros_like(covariance, dtype=like.dtype)
        for group in (count > 1).nonzero().flatten():  # other classes are not aligned
            precision[group] = _ridged_inverse(covariance[group].double())
        # Beyond a rate of 1, which a batch's RoIs can reach, the mean would overshoot.
        return kind(
            mean.to(like), precision.to(like), lambda new: (new / memory).clamp(max=1), MAX_DIVERGENCE
        )


def _ridged_inverse(covariance: Tensor) -> Tensor:
    ridge = (RIDGE * covariance.max()).clamp(min=1e-12)  # constant features have no covariance at all
    return torch.linalg.inv(covariance + ridge * torch.eye(len(covariance)).to(covariance))


def _build_adapter(block: BlockSite, reduction: int) -> nn.Sequential:
    """Down, ReLU and up. It adds nothing at first."""
    width = max(block.hidden_channels // reduction, MIN_WIDTH)
    down, up = nn.Conv2d(block.hidden_channels, width, 1), nn.Conv2d(width, block.channels, 1)
    for parameter in (down.get_parameter("bias"), *up.parameters()):
        nn.init.zeros_(parameter)
    return nn.Sequential(down, nn.ReLU(inplace=True), up)
