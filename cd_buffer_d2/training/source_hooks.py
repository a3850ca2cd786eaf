"""Detectron2's hooks, where source training needs them to behave differently."""

import logging
from dataclasses import replace

from detectron2.engine import HookBase, hooks
from fvcore.nn.precise_bn import get_bn_modules

logger = logging.getLogger(__name__)


class SourceScoring(hooks.EvalHook):
    """Detectron2's hook also scores when the last step has failed, and hangs with several processes."""

    def after_train(self) -> None:
        self._eval_after_train = self.trainer.iter >= self.trainer.max_iter
        super().after_train()


class RepeatablePreciseBN(HookBase):
    """Detectron2's hook reads on from where it stopped, so its last statistics depend on the period."""

    def before_train(self) -> None:
        if not get_bn_modules(self.trainer.model):
            logger.warning(
                "TEST.PRECISE_BN.ENABLED has no effect, as no batch norm of this model is trained."
            )

    def after_step(self) -> None:
        trainer, test = self.trainer, self.trainer.cfg.TEST
        if trainer.ends_period(test.EVAL_PERIOD):
            counts = {norm: norm.num_batches_tracked.clone() for norm in get_bn_modules(trainer.model)}
            first_batches = replace(trainer.data_loader, start=0)
            hooks.PreciseBN(0, trainer.model, first_batches, test.PRECISE_BN.NUM_ITER).update_stats()
            for norm, count in counts.items():
                norm.num_batches_tracked = count
            trainer.restore_normalizer()
