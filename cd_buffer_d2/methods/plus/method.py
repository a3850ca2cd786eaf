"""Ties the gate and the corrections to the detector."""

import logging
from functools import partial
from itertools import compress
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.keys import method_keys
from ...config.loading import check_range
from ...distributed import gathered, own_place
from ...errors import UserError
from ...modeling import CDBufferMeta, Detector, ImageSizes, NormSite
from ...scene.gate import Gate
from ...scene.signature import signature_and_structure
from ...statistics.probes import Probe
from ..base import Method
from ..registry import METHOD_REGISTRY
from .channels import ChannelCorrection
from .clear_frames import ClearFrames
from .evidence import Evidence
from .light import LightCorrection
from .spectrum import SpectrumCorrection

KEYS = method_keys("PLUS")
# The four corrections. TTA.STAGES limits the last; the stem always takes part.
KEYS.TONE = True
KEYS.REGIONS = True
KEYS.SPECTRUM = True
KEYS.CHANNELS = True
# Leave the model alone while the frames look like the source's.
KEYS.GATE = True
# Standard errors of a difference from the source that are put down to chance. 0: correct in full.
KEYS.CAUTION = 1.0
# The running statistics span about this many distinct frames.
KEYS.WINDOW = 128

logger = logging.getLogger(__name__)

# With each SETTLING_FRAMES learnt, one more new frame passes between updates, up to MAX_WAIT.
# Raising the wait saves time, and follows a drift more slowly.
SETTLING_FRAMES, MAX_WAIT = 16, 4


@METHOD_REGISTRY.register()
class CDBufferPlus(Method):
    name = "cd_buffer_plus"
    source_optional = True
    # Normalising and back puts some levels just under a step of the tone table. Stored states count on that.
    rounds_as_normalised = True

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        check_range("TTA.PLUS.WINDOW", cfg.TTA.PLUS.WINDOW, 2)
        if model.layout.norms:
            model.layout.blocks_in(cfg.TTA.STAGES)
        return [ClearFrames]

    def setup(self) -> None:
        self.options = options = self.cfg.TTA.PLUS
        clear = self.source.get(ClearFrames.name, {})
        if not clear:
            self._check_stored_statistics()
        self.tracker = Gate(clear, options.WINDOW)  # stored states know it by this name
        self.gated = options.GATE and bool(clear)
        self.on_frames = nn.ModuleList()
        if clear and (options.TONE or options.REGIONS):
            self.on_frames.append(LightCorrection(clear, self.model.like, options.TONE, options.REGIONS))
        if clear and options.SPECTRUM:
            self.on_frames.append(SpectrumCorrection(clear, self.model.like))
        blocks = self.layout.blocks_in(self.cfg.TTA.STAGES) if self.layout.norms else []
        stages = {0, *(block.stage for block in blocks)}
        self.sites = sites = [site for site in self.layout.norms if site.stage in stages and options.CHANNELS]
        self.on_channels = nn.ModuleList(ChannelCorrection(site, clear) for site in sites)
        self.hooks.append(self.model.on_frames(self._correct_frames))

        # The distinct frames behind the corrections (0 in clear weather), and those passed over since.
        self.scalars = {"frames": 0, "waiting": 0}
        # Of the current batch. In `news`, the frames that are not learnt from have no size.
        self.news, self.evidence = ImageSizes(), Evidence()

    def metrics(self) -> dict[str, Tensor]:
        shift = {"shift": self.tracker.shift} if self.tracker.knows_clear else {}
        return shift | {"frames": torch.tensor(self.scalars["frames"])}

    def corrections(self) -> tuple[str, ...]:
        if not self.scalars["frames"]:
            return ()
        parts: list[Any] = list(self.on_frames)
        return (*(part.name for part in parts if part.name), *(["channels"] if self.on_channels else []))

    def _check_stored_statistics(self) -> None:
        advice = "Give about 50 unlabelled clear-weather images as the source (--source FOLDER)."
        if not self.layout.has_batch_norm or any(site.norm.folded for site in self.layout.norms):
            raise UserError(f"This checkpoint's BN statistics are folded away, or it has no BN. {advice}")
        if self.layout.norms[-1].norm.frozen:
            logger.warning(
                "Going by FrozenBN's statistics. If they date from pre-training, this can do harm. %s", advice
            )

    @torch.no_grad()
    def _correct_frames(self, given: list[Tensor]) -> list[Tensor] | None:
        frames = [frame.to(self.model.like).contiguous() for frame in given]
        if self.rounds_as_normalised and isinstance(self.model, CDBufferMeta):
            mean, std = self.model.pixel_mean, self.model.pixel_std
            frames = [(frame - mean).div_(std).mul_(std).add_(mean) for frame in frames]
        is_news, news = self._track(frames) if self.adapting else ([False] * len(frames), 0)
        self.evidence = Evidence(self.scalars["frames"], news, self.options.CAUTION)
        self._correct_channels()
        if not (self.evidence.count and self.on_frames):
            return None
        correction: Any
        for correction in self.on_frames:
            if news:
                correction.learn(list(compress(frames, is_news)), self.evidence)
            frames = correction(frames)
        return [frame.clamp(0, 255) for frame in frames]

    def _track(self, frames: list[Tensor]) -> tuple[list[bool], int]:
        """Tell the gate. Returns which own frames to learn from, and how many all processes have."""
        summaries = [torch.cat(signature_and_structure(frame)) for frame in frames]
        shares = gathered(map(torch.clone, torch.stack(summaries).cpu()) if frames else ())
        useful, changed = self.tracker.observe(torch.stack(shares))
        known = 0 if changed else self.scalars["frames"]
        if self.gated and not self.tracker.is_open(bool(known)):
            known, useful = 0, [False] * len(useful)
        # Settled statistics need not take in every frame, and for a single one that costs half a pass.
        waiting = self.scalars["waiting"] + sum(useful)
        if waiting < min(known // SETTLING_FRAMES, MAX_WAIT):
            useful = [False] * len(useful)
        self.scalars["waiting"] = 0 if any(useful) else waiting
        self.scalars["frames"] = min(known + sum(useful), self.options.WINDOW)

        own = own_place(len(frames))
        sizes = tuple(
            size if use else (0, 0) for size, use in zip(self.sizes.everywhere, useful, strict=True)
        )
        self.news = ImageSizes(sizes[own], sizes)
        return useful[own], sum(useful)

    def _correct_channels(self) -> None:
        """Only a pass that learns has hooks in the network, so that the others can run in the runtime."""
        while len(self.hooks) > 1:
            self.hooks.pop().remove()
        correction: Any
        for site, correction in zip(self.sites, self.on_channels, strict=True):
            site.norm.recalibration = (correction.gain, correction.offset) if self.evidence.count else None
            if self.evidence.news:
                self.hooks.append(site.on_input(partial(self._learn_channels, site, correction)))

    def _learn_channels(self, site: NormSite, correction: Any, x: Tensor) -> None:
        correction.learn(x.detach(), self.news.at(site.stride), self.evidence)
        site.norm.recalibration = (correction.gain, correction.offset)
