"""What the competing methods share."""

from functools import cached_property
from operator import attrgetter
from typing import ClassVar

from detectron2.config import CfgNode

from ...config.loading import check_range
from ...modeling import Detector, NormSite
from ...statistics.probes import Probe
from .. import needs
from ..base import Method


class Baseline(Method):
    # For a key under TTA, its least value and any greatest.
    ranges: ClassVar[dict[str, tuple[float, ...]]] = {}

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        for key, bounds in cls.ranges.items():
            check_range(f"TTA.{key}", attrgetter(key)(cfg.TTA), *bounds)
        if {needs.norms, needs.batch_norm} & set(cls.needs):  # the others do not read TTA.STAGES
            model.layout.blocks_in(cfg.TTA.STAGES)
        return []

    @cached_property
    def sites(self) -> list[NormSite]:
        """The norms of TTA.STAGES, projections included. With no stage given: all, and the stem's too."""
        stages = self.cfg.TTA.STAGES
        return [site for site in self.layout.norms if not stages or site.stage in stages]
