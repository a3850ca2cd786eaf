"""Trains the source detector: Detectron2's DefaultTrainer, made to resume exactly."""

import logging
import weakref
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.engine import DefaultTrainer, HookBase, SimpleTrainer, TrainerBase, create_ddp_model, hooks
from detectron2.engine.train_loop import AMPTrainer
from detectron2.utils import comm
from detectron2.utils.env import seed_all_rng
from torch import nn

from ..config.loading import decisive_settings
from ..data.configured import report_problems
from ..data.dataset import objects_of
from ..errors import UserError
from ..interrupts import deferred_interrupt
from ..modeling.building import build_detector, differing_keys
from ..modeling.checkpoints.loading import StrictCheckpointer
from ..modeling.checkpoints.starting import BackboneCheckpointer
from ..modeling.trunks import last_resnet_norms
from .source_batches import Samples, TrainingBatches, seed_from
from .source_hooks import RepeatablePreciseBN, SourceScoring
from .source_precision import CPUMixedTrainer
from .source_scoring import check_expected_results, in_model_classes, score
from .source_settings import check_training
from .source_solver import build_optimizer, build_scheduler, with_present_settings

logger = logging.getLogger(__name__)

# RetinaNet and FCOS keep this running mean, one in each process, outside their state dict.
_NORMALIZER = "loss_normalizer"


class SourceTrainer(DefaultTrainer):
    """A step's randomness follows from the seed and its number, so neither a pause nor scoring moves it."""

    iter: int

    def __init__(self, cfg: CfgNode) -> None:
        # DefaultTrainer's own constructor cannot wrap a CPU model for several processes.
        TrainerBase.__init__(self)
        check_training(cfg, comm.get_world_size())
        self.cfg = cfg = self.auto_scale_workers(cfg, comm.get_world_size())
        for spec in cfg.DATASETS.TEST:  # a bad dataset is refused now, not after training
            report_problems(in_model_classes(cfg, spec))
        batches = self.build_train_loader(cfg)
        seed_all_rng(batches.seed)
        model = self.build_model(cfg)
        optimizer = self.build_optimizer(cfg, model)
        placement = {"device_ids": None} if cfg.MODEL.DEVICE == "cpu" else {}
        wrapped = create_ddp_model(model, broadcast_buffers=False, **placement)
        mixed = CPUMixedTrainer if cfg.MODEL.DEVICE == "cpu" else AMPTrainer
        self._trainer = (mixed if cfg.SOLVER.AMP.ENABLED else SimpleTrainer)(wrapped, batches, optimizer)
        self.scheduler = self.build_lr_scheduler(cfg, optimizer)
        self.checkpointer = StrictCheckpointer(wrapped, cfg.OUTPUT_DIR, trainer=weakref.proxy(self))
        self.max_iter = cfg.SOLVER.MAX_ITER
        self.results: dict[str, Any] = {}
        self._normalizers: list[float] = []
        self.register_hooks(self.build_hooks())

    @classmethod
    def build_model(cls, cfg: CfgNode) -> nn.Module:
        model = build_detector(cfg)
        for norm in last_resnet_norms(model):
            nn.init.constant_(norm.weight, cfg.MODEL.RESNETS.LAST_GAMMA)
        return model.to(memory_format=torch.channels_last)

    build_optimizer = staticmethod(build_optimizer)
    build_lr_scheduler = staticmethod(build_scheduler)
    test = staticmethod(score)

    @classmethod
    def build_train_loader(cls, cfg: CfgNode) -> TrainingBatches:
        records = []
        for spec in cfg.DATASETS.TRAIN:
            report_problems(dataset := in_model_classes(cfg, spec))
            records += [record | {"dataset": spec} for record in dataset.records]
        if not any(map(objects_of, records)):
            raise UserError(f"DATASETS.TRAIN {cfg.DATASETS.TRAIN} has no labelled objects to train on.")
        if cfg.DATALOADER.FILTER_EMPTY_ANNOTATIONS:
            records = list(filter(objects_of, records))
        seed = cfg.SEED if cfg.SEED >= 0 else int(comm.shared_random_seed())
        return TrainingBatches(cfg, Samples(cfg, records), seed)

    def build_hooks(self) -> list[HookBase]:
        """Detectron2's, in its order."""
        cfg = self.cfg

        def test() -> dict[str, Any]:
            self.results = self.test(cfg, self.model, final=self.iter >= self.max_iter)
            return self.results

        listed = [hooks.IterationTimer(), hooks.LRScheduler()]
        if cfg.TEST.PRECISE_BN.ENABLED:
            listed.append(RepeatablePreciseBN())
        if comm.is_main_process():
            listed.append(hooks.PeriodicCheckpointer(self.checkpointer, cfg.SOLVER.CHECKPOINT_PERIOD))
        listed.append(SourceScoring(cfg.TEST.EVAL_PERIOD, test))
        if comm.is_main_process():
            listed.append(hooks.PeriodicWriter(self.build_writers()))
        return listed

    def train(self) -> dict[str, Any]:
        with deferred_interrupt() as self._interrupted:
            TrainerBase.train(self, self.start_iter, self.max_iter)
        check_expected_results(self.cfg, self.results)
        return self.results

    def run_step(self) -> None:
        seed_all_rng(seed_from(self.data_loader.seed, self.iter, comm.get_rank(), 1))
        try:
            # TorchScript rewrites the focal loss after a process's first steps, which changes its rounding.
            with torch.jit.optimized_execution(self.cfg.MODEL.DEVICE != "cpu"):
                super().run_step()
        except FloatingPointError as error:
            raise self._diverged() from error
        # The next loss would show it, but only after a ruined checkpoint had become the last one.
        if self.ends_period(self.cfg.SOLVER.CHECKPOINT_PERIOD) and not all(
            tensor.isfinite().all() for tensor in self.model.state_dict().values()
        ):
            raise self._diverged()
        if hasattr(self.checkpointer.model, _NORMALIZER):
            self._normalizers = comm.all_gather(float(getattr(self.checkpointer.model, _NORMALIZER)))

    def restore_normalizer(self) -> None:
        """To what it was after the last step."""
        if self._normalizers:
            own = self._normalizers[comm.get_rank() % len(self._normalizers)]
            setattr(self.checkpointer.model, _NORMALIZER, own)

    def after_step(self) -> None:
        super().after_step()
        if any(comm.all_gather(self._interrupted.is_set())):
            self.checkpointer.save(f"model_{self.iter:07d}", iteration=self.iter)
            raise KeyboardInterrupt("A checkpoint is saved; add --resume to continue from it.")

    def ends_period(self, period: int) -> bool:
        done = self.iter + 1
        return done == self.max_iter or (period > 0 and done % period == 0)

    def resume_or_load(self, resume: bool = True) -> None:
        cfg = self.cfg
        resumable = comm.all_gather(resume and self.checkpointer.has_checkpoint())
        if all(resumable):
            self._resume(Path(self.checkpointer.get_checkpoint_file()))
            return
        if any(resumable):
            raise UserError(
                f"Not every machine resumes from {cfg.OUTPUT_DIR}. Put OUTPUT_DIR on a shared disk."
            )
        if resume:
            logger.warning(
                "%s holds no checkpoint to resume, so training starts at iteration 0.", cfg.OUTPUT_DIR
            )
        if cfg.MODEL.WEIGHTS:
            BackboneCheckpointer(self.checkpointer.model, cfg).load_for(cfg, cfg.MODEL.WEIGHTS)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "seed": self.data_loader.seed,
            "settings": decisive_settings(self.cfg),
            "normalizers": self._normalizers,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The checkpoint gives the progress, and the config every setting. Old ones lack our entries."""
        self.start_iter = self.data_loader.start = saved["iteration"] + 1
        if self.start_iter > self.max_iter:
            raise UserError(f"SOLVER.MAX_ITER is {self.max_iter}, but {self.start_iter} are done. Raise it.")
        loop = self._trainer.state_dict() | saved["_trainer"]  # SOLVER.AMP adds an entry
        loop["optimizer"] = with_present_settings(loop["optimizer"], self.optimizer, self.model)
        schedule = self.scheduler.state_dict() | {"last_epoch": self.start_iter}
        super().load_state_dict(
            saved | {"_trainer": loop, "hooks": saved["hooks"] | {"LRScheduler": schedule}}
        )
        for group, rate in zip(self.optimizer.param_groups, self.scheduler.get_lr(), strict=True):
            group["lr"] = rate
        self._normalizers = saved.get("normalizers", [])
        self.restore_normalizer()
        if self.cfg.SEED < 0:
            self.data_loader.seed = saved.get("seed", self.data_loader.seed)
        settings = decisive_settings(self.cfg)
        del settings["MODEL.WEIGHTS"]
        if keys := differing_keys(saved.get("settings", {}), settings):
            logger.warning("The run goes on with other %s than it had.", keys)

    def _resume(self, last: Path) -> None:
        if not last.is_file():
            raise UserError(f"{last} is gone. Write the name of another in {last.parent}/last_checkpoint.")
        named = Path(self.cfg.MODEL.WEIGHTS)
        if (
            named.match("model_*.pth")
            and named.resolve().parent == last.resolve().parent
            and named.name != last.name
        ):
            raise UserError(
                f"--resume continues from {last.name}, not from MODEL.WEIGHTS. To go back to {named.name}, "
                f"write its name in {last.parent}/last_checkpoint."
            )
        self.checkpointer.load(str(last))
        if self.start_iter == 0:
            raise UserError(f"{last} holds weights, but no run to resume. Give it as MODEL.WEIGHTS instead.")
        logger.info("Resuming from %s at iteration %d; MODEL.WEIGHTS is not read.", last, self.start_iter)

    def _diverged(self) -> UserError:
        rate = self.cfg.SOLVER.BASE_LR
        then = ", and add --resume" if self.checkpointer.has_checkpoint() else ""
        return UserError(
            f"Training diverged at iteration {self.iter}: its numbers are no longer finite. Lower "
            f"SOLVER.BASE_LR (now {rate:g}) or set SOLVER.CLIP_GRADIENTS.ENABLED True{then}."
        )
