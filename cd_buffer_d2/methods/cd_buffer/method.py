"""CD-Buffer (Song, Kim and Hwang, CVPR 2026)."""

import logging
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.model import is_module
from ...distributed import totals
from ...modeling import BlockSite, Detector, ForwardPass, NormSite
from ...statistics.cells import CellInputs
from ...statistics.discrepancy import METRICS, normalized
from ...statistics.probes import NormInputs, Probe
from ...statistics.rois import RoIPooler
from .. import needs
from ..base import Method
from ..registry import METHOD_REGISTRY
from .additive import AdditiveBuffer, FullBuffer, LowRankBuffer, MLPBuffer, PointwiseBuffer
from .contrast import ContrastBuffer
from .departures import departures
from .effect import OutputSizes, damage_of, spare_limit
from .keys import check_options, is_relative
from .layers import LayerMoments, RawLayer, RelativeLayer
from .subtractive import MaskScores, inverse_mask
from .weather import WINDOW, NormOffsets, RecentSums, ShiftGauge

logger = logging.getLogger(__name__)

_LIMIT = "spare_limit"  # in `scalars`: the score below which a channel may be off
_MUCH = 0.2  # of a stage's output. Raising it hides milder damage by the literal mask.
_EARLY_STAGES = (1, 2)  # deeper statistics tell of the objects more than of the weather
# The relative form's rates, as multiples of TTA.LR. An adapter's is divided by the number of its inputs.
_RATES = {"contrast": 60.0, "norm_offsets": 7.0, "scores": 1.0, "alpha": 0.1, "adapters": 100.0}
# A layer's loss that a batch's own objects explain, and the loss from which the layers learn in full.
# Lowering them fits the layers to the objects, which costs points in slight weather.
_CONTENT_LOSS = (0.33, 0.42)
_KEPT_WHEN_CLEAR = 0.5  # of the buffers, after a window of clear frames


@METHOD_REGISTRY.register()
class CDBuffer(Method):
    """To vary it, subclass it under a `name` of your own, and override `alignment` or `discrepancy`."""

    name = "cd_buffer"
    needs = (needs.norms,)
    defaults: ClassVar[dict[str, Any]] = {}

    def alignment(self, layer: LayerMoments) -> Tensor:
        """One layer's term of the alignment loss (eq. 13)."""
        return self.layers[layer.name].alignment(layer)

    def discrepancy(self, layer: LayerMoments) -> Tensor:
        """Each channel's distance from the source (eq. 1), (C,). The term of the RoIs is added to it."""
        own = self.layers[layer.name]
        return own.discrepancy(layer, self.sizes.at(own.site.stride), METRICS[self.options.METRIC])

    @classmethod
    def defaults_for(cls, cfg: CfgNode) -> dict[str, Any]:
        if not is_relative(cfg):
            return cls.defaults
        # Other libraries' models have mostly seen all weathers, and matching clear days can harm them.
        return {"LR": 1e-3, "STAGES": _EARLY_STAGES, "GUARD": is_module(cfg) or None} | cls.defaults

    @classmethod
    def departures(cls, cfg: CfgNode) -> list[str]:
        replaced = [
            part for part in ("alignment", "discrepancy") if getattr(cls, part) is not vars(CDBuffer)[part]
        ]
        stages = cls.defaults.get("STAGES", (1, 2, 3, 4))
        return [f"its own {part}" for part in replaced] + departures(cfg, stages)

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        check_options(cfg.TTA.CD_BUFFER)
        for stages in (_stages_of(cfg, model), cfg.TTA.CD_BUFFER.ALIGNED_STAGES):
            model.layout.blocks_in(stages)
        return [CellInputs if is_relative(cfg) else NormInputs]

    def setup(self) -> None:
        self.options = options = self.cfg.TTA.CD_BUFFER
        self.relative, stages = is_relative(self.cfg), _stages_of(self.cfg, self.model)
        aligned_stages = options.ALIGNED_STAGES or stages
        self.sites, self.aligned = self.layout.norms_in(stages), self.layout.norms_in(aligned_stages)
        self.statistics = self.source[(CellInputs if self.relative else NormInputs).name]
        watched = [site for site in self.layout.norms if site in {*self.sites, *self.aligned}]
        self.layers: dict[str, Any] = {site.name: self._layer_at(site) for site in watched}
        self.roi_means: dict[NormSite, Tensor] = {}
        if options.OBJECT_DISCREPANCY and self.statistics["rois"] > 0:
            self.roi_means = {s: self.statistics[f"{s.name}/roi_mean"].to(s.norm.weight) for s in self.sites}
        self._set_up_scores()

        last = self.layout.blocks_in(aligned_stages)[-1]
        self.blocks = self.layout.blocks_in(stages) if options.ADDITIVE else []
        if self.relative:
            self.blocks = [block for block in self.blocks if block is not last]  # no aligned layer follows it
            self._set_up_relative_parts()
        self.additive = [self._build_additive(block) for block in self.blocks]
        self.adapters = nn.ModuleList(self.additive)
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            self.hooks += block.branch_from_shortcut(partial(self._add, buffer))
            if not options.LITERAL:  # random adapters alone cost an ImageNet ResNet some points
                buffer.silence()
        self.hooks += [site.on_input(partial(self._watch, site)) for site in watched]
        self.hooks += self.layout.confine_gradients(last)

        # Of the current batch:
        self.strength = self.excess = 1.0
        self.seen: dict[NormSite, tuple[Tensor, Tensor]] = {}  # this process's sums, and the features
        self.channel_discrepancy: dict[NormSite, Tensor] = {}  # (C,), before eq. 3 normalises it

    def trainable(self) -> Iterator[nn.Parameter]:
        options = self.options
        for name, parameter in self.named_parameters():
            if name.startswith("norm_offsets") or options.SUBTRACTIVE or options.ADDITIVE:
                yield parameter
        for site in self.sites if options.NORM_AFFINE and not self.relative else ():
            yield from site.norm.parameters()

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        if not self.relative:
            return super().build_optimizer(parameters)
        names, groups = {parameter: name for name, parameter in self.named_parameters()}, []
        for parameter in parameters:
            part, *_, last = names.get(parameter, "other.weight").split(".")
            factor = _RATES.get(last, _RATES.get(part, 1.0))
            inputs = parameter[0].numel() if part == "adapters" else 1
            groups.append(
                {"params": [parameter], "full_rate": self.cfg.TTA.LR * factor / inputs, "part": part}
            )
        optimizer = super().build_optimizer(groups)  # type: ignore[arg-type]
        optimizer.register_step_pre_hook(self._set_rates)
        return optimizer

    def before_forward(self) -> None:
        self.seen.clear()
        self.scores.rank(self.scalars.get(_LIMIT, math.inf))
        if not self.relative:
            self._set_buffers()

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        if not self.strength:
            self.channel_discrepancy = {}
            return {}
        sums = totals([own for own, _ in self.seen.values()])
        if self.relative:
            sums = self.recent(sums, self.sizes.count)
        layers = {
            site: self.layers[site.name].moments(own, x, self.sizes.at(site.stride))
            for own, (site, (_, x)) in zip(sums, self.seen.items(), strict=True)
        }
        self.seen.clear()
        losses = {"align": torch.stack([self.alignment(layers[site]) for site in self.aligned]).sum()}
        if self.relative:
            usual = torch.stack([self.layers[s.name].alignment(layers[s]) for s in self.aligned]).detach()
            self.excess = float(np.interp(float(usual.mean()), _CONTENT_LOSS, (0, 1)))
        discrepancies = self._discrepancies(layers, RoIPooler(result.rois))
        if self.options.MASK_LOSS:
            scores = self.scores.by_site(self.scores.scores)
            per_layer = [(discrepancies[site] * scores[site]).abs().mean() for site in self.sites]  # eq. 5
            losses["mask"] = self.options.MASK_WEIGHT * torch.stack(per_layer).mean()  # eq. 14
        return losses

    def after_backward(self) -> None:
        if not self.options.GRADIENT_SCALING:
            return
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            factor = 1 + 0.9 * self.channel_discrepancy[block.norms[-1]].mean().clamp(0, 10)  # eq. 15
            for parameter in buffer.parameters():
                if parameter.grad is not None:  # no aligned layer follows the last block's buffer
                    parameter.grad.mul_(factor)

    def after_update(self) -> None:
        if not self.strength:
            self._fade()
            return
        if self.options.SUBTRACTIVE:
            fresh = None if self.options.LITERAL else self.output_sizes()
            self.scores.reactivate(self.options.REACTIVATION, self.generator(), fresh)
        if self.relative and self.contrast is not None:
            self.contrast.confine()

    def metrics(self) -> dict[str, Tensor]:
        def mean_over(sites: list[NormSite]) -> Tensor:
            return torch.stack([self.channel_discrepancy[site].mean() for site in sites]).mean()

        stages = sorted({site.stage for site in self.channel_discrepancy})
        return {
            "shift": torch.tensor(self.gauge.shift) if self.relative else mean_over(self.sites),
            "tau": self.scores.tau,
            "masked_share": (1 - self.scores.hard.mean()) * bool(self.options.SUBTRACTIVE and self.strength),
            **{f"discrepancy/stage{stage}": mean_over(self.layout.norms_in([stage])) for stage in stages},
        }

    def inspect(self) -> dict[str, dict[str, Tensor | None]]:
        """See `inspect_buffers`."""
        scores, masks = self.scores.by_site(self.scores.scores), self.scores.by_site(self.scores.hard)
        gates = {
            block.norms[-1]: buffer.gate for block, buffer in zip(self.blocks, self.additive, strict=True)
        }
        masking = self.options.SUBTRACTIVE and self.strength
        return {
            site.name: {
                "discrepancy": self.channel_discrepancy.get(site),
                "scores": scores[site],
                "mask": masks[site] if masking else torch.ones_like(masks[site]),
                "gate": gates[site] * bool(self.strength) if site in gates else None,
            }
            for site in self.sites
        }

    def corrections(self) -> tuple[str, ...]:
        return super().corrections() if self.strength else ()

    def _layer_at(self, site: NormSite) -> Any:
        kind = RelativeLayer if self.relative else RawLayer
        return kind(self.statistics, site, self.options.MOMENTS == "location")

    @torch.no_grad()
    def _set_up_scores(self) -> None:
        # The paper counts on a ResNet's idle channels. A YOLO has none, and 5% off would blind it.
        self.scores = MaskScores(self.sites, self.options.MASKED_SHARE, not self.layout.blocks[0].residual)
        self.output_sizes = OutputSizes([self.layers[site.name] for site in self.sites])
        if not self.options.LITERAL:
            sizes = self.scores.scores.copy_(self.output_sizes())
            self.scores.rank()
            candidates = (self.scores.hard == 0) & self.options.SUBTRACTIVE
            self.scalars[_LIMIT] = spare_limit(self.model, self.sites, sizes, candidates)
        elif (
            self.options.SUBTRACTIVE
            and (damage := damage_of(self.model, self.sites, self.scores.hard)) > _MUCH
        ):
            logger.warning(
                "CD-Buffer's first mask changes the features by %.0f%%, as this model uses channels with a "
                "small |gamma|. TTA.CD_BUFFER.LITERAL False switches off only those that it can spare.",
                100 * damage,
            )

    def _set_up_relative_parts(self) -> None:
        options, first = self.options, self._layer_at(self.layout.norms[0])
        self.gauge, self.recent = ShiftGauge(first, self.statistics), RecentSums(list(self.layers.values()))
        with_stem = [first, *(self.layers[s.name] for s in self.sites if s.name != first.site.name)]
        sites = [layer.site for layer in with_stem]
        self.norm_offsets = NormOffsets(sites, OutputSizes(with_stem)) if options.NORM_AFFINE else None
        wanted = options.ADDITIVE and options.CONTRAST and not first.site.norm.on_tokens
        contrast, light = self.statistics["contrast"].to(first.centre), self.statistics["light"]
        self.contrast = ContrastBuffer(contrast, light) if wanted else None
        if self.contrast is not None:
            self.hooks.append(self.model.on_frames(self.contrast.brighten))
        self.hooks.append(first.site.on_input(partial(self._meet_batch, first.site)))

    def _meet_batch(self, first: NormSite, x: Tensor) -> Tensor | None:
        """At the first norm, before any buffer has acted."""
        sizes = self.sizes.at(first.stride)
        moments = self.gauge.observe(x, sizes, remember=self.adapting)
        self.strength = self.gauge.strength
        if not self.strength:
            for site in (first, *self.sites):
                site.norm.release()
            return None
        self._set_buffers()
        if self.norm_offsets is not None:
            self.norm_offsets.apply_at(self.strength)
        if self.contrast is None:
            return None
        return self.contrast(x, sizes, moments, self.gauge.spread, self.strength)

    def _set_buffers(self) -> None:
        options, scores = self.options, self.scores
        if options.SUBTRACTIVE:
            for site, mask in scores.by_site(scores.straight_through_mask(options.MASK_TEMPERATURE)).items():
                site.norm.mask = mask  # eq. 4
        soft = scores.by_site(scores.soft_mask(options.GATE_TEMPERATURE))  # eq. 10
        for block, buffer in zip(self.blocks, self.additive, strict=True):
            own = soft[block.norms[-1]]
            buffer.gate = inverse_mask(own, options.GATE_SCALE, options.GATE_NORM == "minmax")
            if self.relative:  # eq. 11 alone is all but closed for the channels that a model uses
                buffer.gate = self.strength * (options.GATE_SCALE + buffer.gate)

    def _add(self, buffer: AdditiveBuffer, x: Tensor) -> Tensor:
        return buffer(x) if self.strength else torch.zeros_like(x)

    def _watch(self, site: NormSite, x: Tensor) -> Tensor | None:
        if not (self.adapting and self.strength):
            return None
        sums, x = self.layers[site.name].sums(x, self.sizes.at(site.stride))
        self.seen[site] = sums, x.detach()  # until the detections, which are the RoIs, are known
        return x

    @torch.no_grad()
    def _discrepancies(self, layers: dict[NormSite, LayerMoments], pool: RoIPooler) -> dict[NormSite, Tensor]:
        """Each layer's D (eq. 3), (C,)."""
        metric, share, own = METRICS[self.options.METRIC], len(self.sizes.own) / self.sizes.count, []
        for site in self.sites:
            terms, unit = [share * self.discrepancy(layers[site])], self.layers[site.name].unit
            if self.roi_means:  # eq. 2
                pooled = pool(layers[site].features, site.stride).div_(unit)
                terms.append(metric(pooled, self.roi_means[site][None] / unit).sum(0))
            own.append(torch.stack(terms))
        *sums, rois = totals([*own, own[0].new_full((), len(pool.boxes))])
        for summed in sums:
            summed[1:] /= rois.clamp(min=1)
        self.channel_discrepancy = {site: terms.sum(0) for site, terms in zip(self.sites, sums, strict=True)}
        return {
            site: torch.stack(list(map(normalized, terms))).sum(0)
            for site, terms in zip(self.sites, sums, strict=True)
        }

    def _set_rates(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        for group in optimizer.param_groups:
            group["lr"] = group["full_rate"] * math.sqrt(min(self.sizes.count / WINDOW, 1))
            group["lr"] *= self.excess if group["part"] in ("norm_offsets", "adapters") else 1

    def _fade(self) -> None:
        self.recent.frames.zero_()
        last_layers = (layer for each in self.additive for layer in each.last_layers())
        parts = [self.contrast, self.norm_offsets, *last_layers]
        for parameter in (each for part in parts if part is not None for each in part.parameters()):
            parameter.mul_(_KEPT_WHEN_CLEAR ** (self.sizes.count / WINDOW))

    def _build_additive(self, block: BlockSite) -> AdditiveBuffer:
        options, channels = self.options, block.channels
        kind = options.ADAPTER or ("1x1" if self.relative else "full")
        if block.norms[-1].norm.on_tokens:
            return MLPBuffer(channels, options.ALPHA, options.REDUCTION)
        if kind == "low_rank":
            return LowRankBuffer(channels, options.ALPHA, options.REDUCTION)
        return (FullBuffer if kind == "full" else PointwiseBuffer)(channels, options.ALPHA)


@METHOD_REGISTRY.register()
class CDBufferLight(CDBuffer):
    """The first stage only."""

    name = "cd_buffer_light"
    defaults = {"STAGES": (1,)}


def _stages_of(cfg: CfgNode, model: Detector) -> Any:
    """The default also suits a backbone with a single stage."""
    single = cfg.TTA.STAGES == _EARLY_STAGES and model.layout.blocks[-1].stage == 1
    return (1,) if single else cfg.TTA.STAGES
