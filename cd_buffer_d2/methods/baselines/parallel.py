"""BufferTTA and PruningTTA in one model, neither aware of the other: CD-Buffer without its coupling."""

from collections.abc import Iterator

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.keys import method_keys
from ...config.loading import changed
from ...modeling import Detector, ForwardPass
from ...statistics.probes import Probe
from ..registry import METHOD_REGISTRY
from .base import Baseline
from .buffer_tta import BufferTTA
from .pruning_tta import PruningTTA

KEYS = method_keys("PARALLEL")
# The rate of what only buffer_tta trains, as a multiple of TTA.LR.
KEYS.BUFFER_LR_FACTOR = 0.1


class _PruningPart(PruningTTA):
    head_gradients = True  # the other part's entropy needs the whole graph


@METHOD_REGISTRY.register()
class Parallel(Baseline):
    """TTA.STAGES places the buffers; every stage is pruned."""

    name = "parallel"
    needs = BufferTTA.needs
    defaults = {"LR": PruningTTA.defaults["LR"], "STAGES": BufferTTA.defaults["STAGES"]}
    ranges = {"PARALLEL.BUFFER_LR_FACTOR": (0,)}
    head_gradients = True

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        super().probes(cfg, model)
        return list(dict.fromkeys(BufferTTA.probes(cfg, model) + PruningTTA.probes(cfg, model)))

    def setup(self) -> None:
        self.additive = BufferTTA(self.cfg, self.model, self.source)
        self.subtractive = _PruningPart(changed(self.cfg, {"TTA.STAGES": ()}), self.model, self.source)
        self.hooks += self.additive.hooks + self.subtractive.hooks

    def trainable(self) -> Iterator[nn.Parameter]:
        yield from self.subtractive.trainable()
        yield from self.additive.trainable()

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        gammas = self.subtractive.trainable()  # they come first in `parameters`
        optimizer = super().build_optimizer(gammas)
        rate = self.cfg.TTA.LR * self.cfg.TTA.PARALLEL.BUFFER_LR_FACTOR
        optimizer.add_param_group({"params": parameters[len(gammas) :], "lr": rate})
        return optimizer

    def before_forward(self) -> None:
        for part in (self.additive, self.subtractive):
            part.sizes, part.adapting, part.updates = self.sizes, self.adapting, self.updates
            part.before_forward()

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        return self.additive.losses(result) | self.subtractive.losses(result)

    def metrics(self) -> dict[str, Tensor]:
        return self.subtractive.metrics()

    def after_update(self) -> None:
        self.subtractive.after_update()
