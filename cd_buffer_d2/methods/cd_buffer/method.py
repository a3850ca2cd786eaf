"""CD-Buffer (Song, Kim and Hwang, CVPR 2026)."""

import logging
import math
from collections.abc import Iterator
from functools import partial

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.keys import method_keys
from ...config.loading import check_choice, check_range
from ...modeling import BlockSite, Detector, ForwardPass, NormSite
from ...statistics.alignment import SourceMaps, alignment_loss
from ...statistics.discrepancy import METRICS, image_discrepancy, normalized, object_discrepancy
from ...statistics.probes import NormInputs, Probe
from ...statistics.rois import RoIPooler
from .. import needs
from ..base import Method
from ..registry import METHOD_REGISTRY
from .additive import AdditiveBuffer, FullBuffer, LowRankBuffer, MLPBuffer, PointwiseBuffer
from .effect import OutputSizes, damage_of, spare_limit
from .subtractive import MaskScores, inverse_mask

# The key in `scalars` of the score below which a channel may be off. A state without it follows the literal
# rule, as all of the first two releases do, whatever the config says.
_LIMIT = "spare_limit"
_MUCH = 0.2  # of a stage's output. Raising it hides milder damage by the literal mask.

logger = logging.getLogger(__name__)

KEYS = method_keys("CD_BUFFER")
# The paper's start: scores at |gamma|, MASKED_SHARE of the channels always off, and random adapters.
# Otherwise scores start at the size of the channel's output, only channels that the model can spare are off
# at first, and the adapters start at zero.
KEYS.LITERAL = False
# The five columns of the paper's ablation.
KEYS.MASK_LOSS = True
KEYS.NORM_AFFINE = True
KEYS.SUBTRACTIVE = True
KEYS.ADDITIVE = True
KEYS.GRADIENT_SCALING = True
# Add the RoI term (eq. 2) to the discrepancy.
KEYS.OBJECT_DISCREPANCY = True
# "l1", "l2" or "cosine".
KEYS.METRIC = "l1"
# Align the moments of each "location", or of each "channel".
KEYS.MOMENTS = "location"
# Stages whose norm inputs are aligned. Empty: TTA.STAGES.
KEYS.ALIGNED_STAGES = ()
# lambda_reg (eq. 14).
KEYS.MASK_WEIGHT = 0.05
# rho_target (eq. 7). Without LITERAL, the most that may be off.
KEYS.MASKED_SHARE = 0.05
# lambda_S (eq. 8).
KEYS.MASK_TEMPERATURE = 0.05
# r (eq. A.1). 0: no reactivation.
KEYS.REACTIVATION = 0.05
# lambda_A (eq. 10).
KEYS.GATE_TEMPERATURE = 0.1
# k (eq. 11).
KEYS.GATE_SCALE = 10.0
# Norm() in eq. 11: "identity" or "minmax".
KEYS.GATE_NORM = "identity"
# The first value of alpha (eq. 9).
KEYS.ALPHA = 0.01
# ResNet adapters: "full" (eq. 9), or the cheaper "1x1" and "low_rank".
KEYS.ADAPTER = "full"
# Channels over hidden width, in low-rank and MLP adapters.
KEYS.REDUCTION = 8


@METHOD_REGISTRY.register()
class CDBuffer(Method):
    name = "cd_buffer"
    needs = (needs.norms,)

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        _check_options(cfg.TTA.CD_BUFFER)
        for stages in (cfg.TTA.STAGES, cfg.TTA.CD_BUFFER.ALIGNED_STAGES):
            model.layout.blocks_in(stages)
        return [NormInputs]

    def setup(self) -> None:
        self.options = options = self.cfg.TTA.CD_BUFFER
        stages = self.cfg.TTA.STAGES
        aligned_stages = options.ALIGNED_STAGES or stages
        self.blocks = self.layout.blocks_in(stages) if options.ADDITIVE else []
        self.sites = self.layout.norms_in(stages)
        aligned = self.layout.norms_in(aligned_stages)

        statistics = self.source[NormInputs.name]
        self.maps = {site: SourceMaps(statistics, site) for site in {*self.sites, *aligned}}
        self.roi_means: dict[NormSite, Tensor] = {}
        if options.OBJECT_DISCREPANCY and statistics["rois"] > 0:
            self.roi_means = {s: statistics[f"{s.name}/roi_mean"].to(s.norm.weight) for s in self.sites}

        # The paper counts on a ResNet's idle channels. A YOLO has none, and 5% off would blind it.
        self.scores = MaskScores(self.sites, options.MASKED_SHARE, not self.layout.blocks[0].residual)
        self.output_sizes = OutputSizes(self.sites, self.maps)
        if not options.LITERAL:
            self._score_by_effect()
        elif options.SUBTRACTIVE and (damage := damage_of(self.model, self.sites, self.scores.hard)) > _MUCH:
            logger.warning(
                "CD-Buffer's first mask changes the features by %.0f%%, as this model uses channels with a "
                "small |gamma|. TTA.CD_BUFFER.LITERAL False switches off only those that it can spare.",
                100 * damage,
            )
        self.additive = [self._build_additive(block) for block in self.blocks]
        self.adapters = nn.ModuleList(self.additive)
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            self.hooks += block.branch_from_shortcut(buffer)
            if not options.LITERAL:  # random adapters alone cost an ImageNet ResNet some points
                buffer.silence()
        self.hooks += [site.on_input(partial(self._hold, site)) for site in self.sites]
        self.hooks += [site.on_input(partial(self._align, site)) for site in aligned]
        self.hooks += self.layout.confine_gradients(self.layout.blocks_in(aligned_stages)[-1])

        # Of the current batch:
        self.inputs: dict[NormSite, Tensor] = {}
        self.alignment: list[Tensor] = []
        self.layer_discrepancy: dict[NormSite, Tensor] = {}  # D^l (eq. 15)

    def trainable(self) -> Iterator[nn.Parameter]:
        if self.options.SUBTRACTIVE or self.options.ADDITIVE:
            yield from self.parameters()
        if self.options.NORM_AFFINE:
            for site in self.sites:
                yield from site.norm.parameters()

    def before_forward(self) -> None:
        options, scores = self.options, self.scores
        self.alignment.clear()
        scores.rank(self.scalars.get(_LIMIT, math.inf))
        if options.SUBTRACTIVE:
            for site, mask in scores.by_site(scores.straight_through_mask(options.MASK_TEMPERATURE)).items():
                site.norm.mask = mask  # eq. 4
        soft = scores.by_site(scores.soft_mask(options.GATE_TEMPERATURE))  # eq. 10
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            buffer.gate = inverse_mask(
                soft[block.norms[-1]], options.GATE_SCALE, options.GATE_NORM == "minmax"
            )

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        discrepancies = self.discrepancies(result)
        losses = {"align": torch.stack(self.alignment).sum()}  # eq. 13
        if self.options.MASK_LOSS:
            scores = self.scores.by_site(self.scores.scores)
            per_layer = [(discrepancies[site] * scores[site]).abs().mean() for site in self.sites]  # eq. 5
            losses["mask"] = self.options.MASK_WEIGHT * torch.stack(per_layer).mean()  # eq. 14
        return losses

    @torch.no_grad()
    def discrepancies(self, result: ForwardPass) -> dict[NormSite, Tensor]:
        """Each layer's D (eq. 3), (C,)."""
        metric, pool = METRICS[self.options.METRIC], RoIPooler(result.rois)
        discrepancies = {}
        for site in self.sites:
            x = self.inputs.pop(site)
            parts = [image_discrepancy(x, self.sizes.at(site.stride), self.maps[site], metric)]
            if self.roi_means:
                parts.append(object_discrepancy(pool(x, site.stride), self.roi_means[site], metric))
            discrepancies[site] = torch.stack([normalized(part) for part in parts]).sum(0)
            # From the raw parts: the mean of a normalised one is always 1.
            self.layer_discrepancy[site] = torch.stack(parts).sum(0).mean()
        return discrepancies

    def after_backward(self) -> None:
        if not self.options.GRADIENT_SCALING:
            return
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            factor = 1 + 0.9 * self.layer_discrepancy[block.norms[-1]].clamp(0, 10)
            for parameter in buffer.parameters():
                if parameter.grad is not None:  # no aligned layer follows the last block's buffer
                    parameter.grad.mul_(factor)

    def after_update(self) -> None:
        if self.options.SUBTRACTIVE:
            fresh = self.output_sizes() if _LIMIT in self.scalars else None
            self.scores.reactivate(self.options.REACTIVATION, self.generator(), fresh)

    def metrics(self) -> dict[str, Tensor]:
        def mean_over(sites: list[NormSite]) -> Tensor:
            return torch.stack([self.layer_discrepancy[site] for site in sites]).mean()

        return {
            "shift": mean_over(self.sites),
            "tau": self.scores.tau,
            "masked_share": (1 - self.scores.hard.mean()) * self.options.SUBTRACTIVE,
            **{
                f"discrepancy/stage{stage}": mean_over(self.layout.norms_in([stage]))
                for stage in sorted({site.stage for site in self.sites})
            },
        }

    @torch.no_grad()
    def _score_by_effect(self) -> None:
        sizes = self.scores.scores.copy_(self.output_sizes())
        self.scores.rank()
        candidates = (self.scores.hard == 0) & self.options.SUBTRACTIVE
        self.scalars[_LIMIT] = spare_limit(self.model, self.sites, sizes, candidates)

    def _hold(self, site: NormSite, x: Tensor) -> None:
        if self.adapting:
            self.inputs[site] = x.detach()  # until the detections, which are the RoIs, are known

    def _align(self, site: NormSite, x: Tensor) -> Tensor | None:
        if not self.adapting:
            return None
        per_location = self.options.MOMENTS == "location"
        loss, x = alignment_loss(x, self.sizes.at(site.stride), self.maps[site], per_location)
        self.alignment.append(loss)
        return x

    def _build_additive(self, block: BlockSite) -> AdditiveBuffer:
        options, channels = self.options, block.channels
        if block.norms[-1].norm.on_tokens:
            return MLPBuffer(channels, options.ALPHA, options.REDUCTION)
        if options.ADAPTER == "low_rank":
            return LowRankBuffer(channels, options.ALPHA, options.REDUCTION)
        return (FullBuffer if options.ADAPTER == "full" else PointwiseBuffer)(channels, options.ALPHA)


@METHOD_REGISTRY.register()
class CDBufferLight(CDBuffer):
    """The first stage only."""

    name = "cd_buffer_light"
    defaults = {"STAGES": (1,)}


def _check_options(options: CfgNode) -> None:
    choices = {
        "METRIC": list(METRICS),
        "MOMENTS": ["location", "channel"],
        "GATE_NORM": ["identity", "minmax"],
        "ADAPTER": ["full", "1x1", "low_rank"],
    }
    for key, allowed in choices.items():
        check_choice(f"TTA.CD_BUFFER.{key}", options[key], allowed)
    for key in ("MASKED_SHARE", "REACTIVATION"):
        check_range(f"TTA.CD_BUFFER.{key}", options[key], 0, 1)
    for key, lowest in {"MASK_TEMPERATURE": 1e-6, "GATE_TEMPERATURE": 1e-6, "REDUCTION": 1}.items():
        check_range(f"TTA.CD_BUFFER.{key}", options[key], lowest)
