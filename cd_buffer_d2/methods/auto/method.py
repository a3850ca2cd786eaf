"""The methods auto and auto_thorough, with their keys and their corrections."""

from typing import Any, ClassVar

from detectron2.config import CfgNode

from ...config.keys import method_keys
from ...modeling import Detector
from ...statistics.probes import Probe, SourceStatistics
from ..base import Method
from ..plus import CDBufferPlus
from ..registry import METHOD_REGISTRY
from .chooser import CorrectionChooser
from .corrections import Contrast, Correction, EarlyNorms, SteadyWeather

KEYS = method_keys("AUTO")
# The corrections. TTA.PLUS configures STREAM.
KEYS.CONTRAST = True
KEYS.STREAM = True
KEYS.EARLY_NORMS = True


@METHOD_REGISTRY.register()
class Auto(Method):
    name = "auto"
    defaults: ClassVar[dict[str, Any]] = {"GUARD": True, "TRACK": True}
    source_optional = True
    adapter = CorrectionChooser
    # Whether each frame's detections are fused with those of a mirrored copy of another size.
    second_look: ClassVar[bool] = False

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        return CDBufferPlus.probes(cfg, model)

    @classmethod
    def corrections_for(
        cls, cfg: CfgNode, model: Detector, source: SourceStatistics
    ) -> list[type[Correction]]:
        """From the mildest to the strongest."""
        options = cfg.TTA.AUTO
        wanted = {Contrast: options.CONTRAST, SteadyWeather: options.STREAM, EarlyNorms: options.EARLY_NORMS}
        return [each for each, on in wanted.items() if on and each.fits(model, source)]


@METHOD_REGISTRY.register()
class AutoThorough(Auto):
    name = "auto_thorough"
    defaults = Auto.defaults | {"LOOK_AHEAD": 8}
    second_look = True
