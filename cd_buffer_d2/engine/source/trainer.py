"""Trains the source detector: Detectron2's DefaultTrainer, made to resume exactly."""

import logging
import weakref
from collections.abc import Iterable
from pathlib import Path
from threading import Event
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.data import build_detection_test_loader
from detectron2.engine import DefaultTrainer, HookBase, SimpleTrainer, TrainerBase, create_ddp_model, hooks
from detectron2.modeling import GeneralizedRCNNWithTTA
from detectron2.utils import comm
from detectron2.utils.env import seed_all_rng
from torch import nn

from ...config.loading import changed, decisive_settings, seed_of
from ...data import load_dataset
from ...data.configured import report_problems, stream_mapper
from ...data.dataset import objects_of
from ...data.workers import sturdy
from ...distributed import gathered
from ...errors import UserError
from ...evaluation.coco import FreshCOCOEvaluator
from ...interrupts import deferred_interrupt
from ...modeling.building import build_detector
from ...modeling.checkpoints.loading import StrictCheckpointer
from ...modeling.checkpoints.starting import BackboneCheckpointer
from ...modeling.trunks import last_resnet_norms
from ...storage.run_folder import differing_keys
from .batches import AllReadable, Samples, TrainingBatches
from .hooks import (
    BackboneInBfloat16,
    RepeatablePreciseBN,
    RepeatableSteps,
    SaveOnSignal,
    SourceScoring,
    ends_period,
)
from .scoring import check_expected_results, in_model_classes, stock_evaluator
from .settings import check_training, has_boxes_only
from .solver import build_optimizer, build_scheduler, with_present_settings

logger = logging.getLogger(__name__)


class SourceTrainer(DefaultTrainer):
    """It differs from its parent by its `build_*` methods, its hooks, and its strict loading."""

    iter: int

    def __init__(self, cfg: CfgNode) -> None:
        check_training(cfg, comm.get_world_size())
        for spec in cfg.DATASETS.TEST if has_boxes_only(cfg) else ():  # refused now, not after training
            report_problems(in_model_classes(cfg, spec))
        self.seed = cfg.SEED if cfg.SEED >= 0 else int(comm.shared_random_seed())
        self.normalizers: list[float] = []
        self.results: dict[str, Any] = {}
        self.interrupted = Event()
        seed_all_rng(self.seed)
        on_cpu = cfg.MODEL.DEVICE == "cpu"
        self._mixed_on_cpu = on_cpu and cfg.SOLVER.AMP.ENABLED
        cfg = changed(cfg, {"SOLVER.AMP.ENABLED": False}) if on_cpu else cfg
        if on_cpu and comm.get_world_size() > 1:
            self._init_on_cpus(self.auto_scale_workers(cfg, comm.get_world_size()))
        else:
            super().__init__(cfg)

    def _init_on_cpus(self, cfg: CfgNode) -> None:
        """The parent's constructor would give each process a GPU."""
        TrainerBase.__init__(self)
        model = create_ddp_model(self.build_model(cfg), broadcast_buffers=False, device_ids=None)
        self._trainer = SimpleTrainer(model, self.build_train_loader(cfg), self.build_optimizer(cfg, model))
        self.scheduler = self.build_lr_scheduler(cfg, self.optimizer)
        self.cfg, self.max_iter = cfg, cfg.SOLVER.MAX_ITER
        self.register_hooks(self.build_hooks())

    @classmethod
    def build_model(cls, cfg: CfgNode) -> nn.Module:
        model = build_detector(cfg)
        for norm in last_resnet_norms(model):
            nn.init.constant_(norm.weight, cfg.MODEL.RESNETS.LAST_GAMMA)
        return model.to(memory_format=torch.channels_last)

    build_optimizer = staticmethod(build_optimizer)
    build_lr_scheduler = staticmethod(build_scheduler)

    @classmethod
    def build_train_loader(cls, cfg: CfgNode) -> Iterable[Any]:
        if not has_boxes_only(cfg):
            stock = super().build_train_loader(cfg)
            inner = stock.dataset if cfg.DATALOADER.ASPECT_RATIO_GROUPING else stock
            sturdy(inner, cfg.SOLVER.IMS_PER_BATCH // comm.get_world_size())
            return stock
        records = []
        for spec in cfg.DATASETS.TRAIN:
            report_problems(dataset := in_model_classes(cfg, spec))
            records += [record | {"dataset": spec} for record in dataset.records]
        if not any(map(objects_of, records)):
            raise UserError(f"DATASETS.TRAIN {cfg.DATASETS.TRAIN} has no labelled objects to train on.")
        if cfg.DATALOADER.FILTER_EMPTY_ANNOTATIONS:
            records = list(filter(objects_of, records))
        return TrainingBatches(cfg, Samples(cfg, records), seed_of(cfg))

    @classmethod
    def build_test_loader(cls, cfg: CfgNode, dataset_name: str) -> Iterable[Any]:
        if not has_boxes_only(cfg):
            return sturdy(super().build_test_loader(cfg, dataset_name))
        records, workers = load_dataset(dataset_name).records, cfg.DATALOADER.NUM_WORKERS
        return AllReadable(
            sturdy(build_detection_test_loader(records, mapper=stream_mapper(cfg), num_workers=workers))
        )

    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str, output_folder: str | None = None) -> Any:
        folder = Path(output_folder or Path(cfg.OUTPUT_DIR, "inference"))
        if not has_boxes_only(cfg):
            return stock_evaluator(cfg, dataset_name, str(folder / dataset_name))
        dataset = in_model_classes(cfg, dataset_name)
        return FreshCOCOEvaluator(dataset, folder / dataset.name, True, cfg.TEST.DETECTIONS_PER_IMAGE)

    @classmethod
    def final_test(cls, cfg: CfgNode, model: nn.Module) -> dict[str, Any]:
        """`test`, and then again under TEST.AUG."""
        results = cls.test(cfg, model)
        if cfg.TEST.AUG.ENABLED:
            logger.info("With TEST.AUG:")
            folder = str(Path(cfg.OUTPUT_DIR, "inference_TTA"))
            evaluators = [cls.build_evaluator(cfg, name, folder) for name in cfg.DATASETS.TEST]
            augmented = cls.test(cfg, GeneralizedRCNNWithTTA(cfg, model), evaluators)
            results |= {f"{key}_TTA": scores for key, scores in augmented.items()}
        return results

    def build_hooks(self) -> list[HookBase]:
        """Detectron2's, in its order, among ours. They save with a strict checkpointer."""
        cfg, is_main = self.cfg, comm.is_main_process()
        self.checkpointer = StrictCheckpointer(self.model, cfg.OUTPUT_DIR, trainer=weakref.proxy(self))

        def test() -> dict[str, Any]:
            self.results = (self.final_test if self.iter >= self.max_iter else self.test)(cfg, self.model)
            return self.results

        return [
            hooks.IterationTimer(),
            RepeatableSteps(),
            BackboneInBfloat16() if self._mixed_on_cpu else None,
            hooks.LRScheduler(),
            RepeatablePreciseBN() if cfg.TEST.PRECISE_BN.ENABLED else None,
            hooks.PeriodicCheckpointer(self.checkpointer, cfg.SOLVER.CHECKPOINT_PERIOD) if is_main else None,
            SourceScoring(cfg.TEST.EVAL_PERIOD, test),
            hooks.PeriodicWriter(self.build_writers()) if is_main else None,
            SaveOnSignal(),
        ]

    def train(self) -> dict[str, Any]:
        with deferred_interrupt(self.interrupted):
            TrainerBase.train(self, self.start_iter, self.max_iter)
        check_expected_results(self.cfg, self.results)
        return self.results

    def run_step(self) -> None:
        try:
            # TorchScript rewrites the focal loss after a process's first steps, which changes its rounding.
            with torch.jit.optimized_execution(self.cfg.MODEL.DEVICE != "cpu"):
                super().run_step()
        except FloatingPointError as error:
            raise self._diverged() from error
        # The next loss would show it, but only after a ruined checkpoint had become the last one.
        if ends_period(self, self.cfg.SOLVER.CHECKPOINT_PERIOD) and not all(
            tensor.isfinite().all() for tensor in self.model.state_dict().values()
        ):
            raise self._diverged()

    def resume_or_load(self, resume: bool = True) -> None:
        cfg = self.cfg
        resumable = gathered([resume and self.checkpointer.has_checkpoint()])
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
            "seed": self.seed,
            "settings": decisive_settings(self.cfg),
            "normalizers": self.normalizers,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The checkpoint gives the progress, and the config every setting. Old ones lack our entries."""
        self.start_iter = saved["iteration"] + 1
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
        self.normalizers = saved.get("normalizers", [])
        if self.cfg.SEED < 0:
            self.seed = saved.get("seed", self.seed)
        settings = decisive_settings(self.cfg)
        del settings["MODEL.WEIGHTS"]
        if keys := differing_keys(saved.get("settings", {}), settings):
            logger.warning("The run goes on with other %s than it had.", keys)

    def _resume(self, last: Path) -> None:
        if not last.is_file():
            raise UserError(f"{last} is gone. Write the name of another in {last.parent}/last_checkpoint.")
        named = Path(self.cfg.MODEL.WEIGHTS)
        is_sibling = named.resolve().parent == last.resolve().parent and named.name != last.name
        if is_sibling and named.match("model_*.pth"):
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
