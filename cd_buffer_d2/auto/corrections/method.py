"""Names the candidates. The engine's guard runs them."""

from typing import ClassVar

from detectron2.config import CfgNode

from ...config.keys import method_keys
from ...methods.base import Method
from ...methods.plus import CDBufferPlus
from ...methods.registry import METHOD_REGISTRY
from ...modeling import Detector
from ...statistics.probes import Probe, SourceStatistics
from .candidate import Candidate
from .contrast import Contrast
from .early_norms import EarlyNorms
from .stream import Stream

KEYS = method_keys("AUTO")
# The candidates. TTA.PLUS configures STREAM.
KEYS.CONTRAST = True
KEYS.STREAM = True
KEYS.EARLY_NORMS = True


@METHOD_REGISTRY.register()
class Auto(Method):
    name = "auto"
    defaults = {"GUARD": True}
    source_optional = True
    # Whether each frame's detections are fused with those of a mirrored copy of another size.
    second_look: ClassVar[bool] = False

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        return CDBufferPlus.probes(cfg, model)

    @classmethod
    def candidates(cls, cfg: CfgNode, model: Detector, source: SourceStatistics) -> list[type[Candidate]]:
        """From the mildest to the strongest."""
        options = cfg.TTA.AUTO
        wanted = {Contrast: options.CONTRAST, Stream: options.STREAM, EarlyNorms: options.EARLY_NORMS}
        return [candidate for candidate, on in wanted.items() if on and candidate.fits(model, source)]


@METHOD_REGISTRY.register()
class AutoThorough(Auto):
    name = "auto_thorough"
    second_look = True
