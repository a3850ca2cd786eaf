"""NORM (Schneider et al., NeurIPS 2020): BN uses each batch's own statistics. Nothing is trained."""

from ...config.keys import method_keys
from ..registry import METHOD_REGISTRY
from .batch_statistics import BatchNormBaseline

KEYS = method_keys("NORM")
# How many images the source statistics count for against the batch's. 0: plain batch statistics.
KEYS.PRIOR = 0.0


@METHOD_REGISTRY.register()
class Norm(BatchNormBaseline):
    name = "norm"
    ranges = {"NORM.PRIOR": (0,)}

    def setup(self) -> None:
        self.use_batch_statistics(self.sites, self.cfg.TTA.NORM.PRIOR)
