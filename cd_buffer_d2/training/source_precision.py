"""SOLVER.AMP on a CPU. Detectron2's AMPTrainer takes CUDA only."""

from contextlib import ExitStack
from typing import Any

import torch
from detectron2.engine import SimpleTrainer
from torch import Tensor


class CPUMixedTrainer(SimpleTrainer):
    """The backbone, which is most of the work, runs in bfloat16. That needs no scaling of the loss."""

    def run_step(self) -> None:
        network: Any = getattr(self.model, "module", self.model)
        backbone, reduced = network.backbone, ExitStack()

        def enter(*_: Any) -> None:
            reduced.enter_context(torch.autocast("cpu", torch.bfloat16))

        def leave(_: Any, __: Any, features: dict[str, Tensor]) -> dict[str, Tensor]:
            reduced.close()
            return {name: x.float() for name, x in features.items()}

        with reduced, backbone.register_forward_pre_hook(enter), backbone.register_forward_hook(leave):
            super().run_step()
