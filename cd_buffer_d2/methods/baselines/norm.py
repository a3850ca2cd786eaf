"""NORM (Schneider et al., NeurIPS 2020): BN uses each batch's own statistics. Nothing is trained."""

from detectron2.config import CfgNode

from ...config.loading import check_range
from ...modeling import CDBufferMeta
from ...statistics.probes import Probe
from ..base import Method
from ..registry import METHOD_REGISTRY
from .batch_statistics import batch_statistics_probes, use_batch_statistics
from .sites import all_norms


@METHOD_REGISTRY.register()
class Norm(Method):
    name = "norm"

    @classmethod
    def probes(cls, cfg: CfgNode, model: CDBufferMeta) -> list[type[Probe]]:
        check_range("TTA.NORM.PRIOR", cfg.TTA.NORM.PRIOR, 0)
        return batch_statistics_probes(cls.name, cfg, model)

    def setup(self) -> None:
        use_batch_statistics(self, all_norms(self.layout, self.cfg.TTA.STAGES), self.cfg.TTA.NORM.PRIOR)
