"""The hooks by which source training differs from Detectron2's."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from detectron2.engine import HookBase, hooks
from detectron2.utils import comm
from detectron2.utils.env import seed_all_rng
from fvcore.nn.precise_bn import get_bn_modules
from torch import Tensor

from ...distributed import anywhere, gathered
from .batches import TrainingBatches, seed_from

logger = logging.getLogger(__name__)

# RetinaNet and FCOS keep this running mean, one in each process, outside their state dict.
_NORMALIZER = "loss_normalizer"


def ends_period(trainer: Any, period: int) -> bool:
    done = trainer.iter + 1
    return done == trainer.max_iter or (period > 0 and done % period == 0)


class RepeatableSteps(HookBase):
    """A step's randomness follows from the seed and its number, so neither a pause nor scoring moves it."""

    def before_train(self) -> None:
        if isinstance(batches := self.trainer.data_loader, TrainingBatches):
            batches.seed, batches.start = self.trainer.seed, self.trainer.start_iter

    def before_step(self) -> None:
        trainer, rank = self.trainer, comm.get_rank()
        seed_all_rng(seed_from(trainer.seed, trainer.iter, rank, 1))
        if trainer.normalizers:  # precise BN moves them too
            own = trainer.normalizers[rank % len(trainer.normalizers)]
            setattr(trainer.checkpointer.model, _NORMALIZER, own)

    def after_step(self) -> None:
        if hasattr(model := self.trainer.checkpointer.model, _NORMALIZER):
            self.trainer.normalizers = gathered([float(getattr(model, _NORMALIZER))])


class BackboneInBfloat16(HookBase):
    """SOLVER.AMP on a CPU, where Detectron2 has none. It needs no scaling of the loss."""

    def before_step(self) -> None:
        backbone, reduced = self.trainer.checkpointer.model.backbone, ExitStack()

        def enter(*_: Any) -> None:
            reduced.enter_context(torch.autocast("cpu", torch.bfloat16))

        def leave(_: Any, __: Any, features: dict[str, Tensor]) -> dict[str, Tensor]:
            reduced.close()
            return {name: x.float() for name, x in features.items()}

        self._handles = backbone.register_forward_pre_hook(enter), backbone.register_forward_hook(leave)

    def after_step(self) -> None:
        for handle in self._handles:
            handle.remove()


class RepeatablePreciseBN(HookBase):
    """Detectron2's hook reads on from where it stopped, so its last statistics depend on the period."""

    def before_train(self) -> None:
        if not get_bn_modules(self.trainer.model):
            logger.warning(
                "TEST.PRECISE_BN.ENABLED has no effect, as no batch norm of this model is trained."
            )

    def after_step(self) -> None:
        trainer, test, batches = self.trainer, self.trainer.cfg.TEST, self.trainer.data_loader
        if ends_period(trainer, test.EVAL_PERIOD):
            counts = {norm: norm.num_batches_tracked.clone() for norm in get_bn_modules(trainer.model)}
            first = replace(batches, start=0) if isinstance(batches, TrainingBatches) else batches
            hooks.PreciseBN(0, trainer.model, first, test.PRECISE_BN.NUM_ITER).update_stats()
            for norm, count in counts.items():
                norm.num_batches_tracked = count


class SourceScoring(hooks.EvalHook):
    """Detectron2's hook also scores when the last step has failed, and hangs with several processes."""

    def after_train(self) -> None:
        self._eval_after_train = self.trainer.iter >= self.trainer.max_iter
        super().after_train()


class SaveOnSignal(HookBase):
    def after_step(self) -> None:
        trainer = self.trainer
        if anywhere(trainer.interrupted.is_set()):
            trainer.checkpointer.save(f"model_{trainer.iter:07d}", iteration=trainer.iter)
            raise KeyboardInterrupt("A checkpoint is saved; add --resume to continue from it.")
