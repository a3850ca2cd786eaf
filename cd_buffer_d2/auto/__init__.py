"""auto, the default method, and its guard: a correction is used only while the detector favours it."""

from detectron2.config import CfgNode

from ..methods.adapter import Adapter
from ..methods.registry import resolve_method
from ..methods.step import OnlineDetector
from ..modeling import Detector
from ..statistics.probes import SourceStatistics
from .auto_detector import AutoDetector
from .guarded_detector import GuardedDetector
from .method import Auto


def attach_method(cfg: CfgNode, model: Detector, source: SourceStatistics) -> Adapter:
    """TTA.METHOD on this model, under the guard if TTA.GUARD asks for it."""
    method, resolved = resolve_method(cfg)
    if issubclass(method, Auto):
        return AutoDetector(cfg, model, source)
    guarded = resolved.TTA.GUARD and method.name != "none"
    return (GuardedDetector if guarded else OnlineDetector)(cfg, model, source)
