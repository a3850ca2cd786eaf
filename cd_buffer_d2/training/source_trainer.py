"""Trains the source detector: Detectron2's DefaultTrainer on this project's datasets, with Adam."""

import re
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.data import build_detection_test_loader, build_detection_train_loader, detection_utils
from detectron2.data import transforms as T
from detectron2.engine import DefaultTrainer, SimpleTrainer, TrainerBase, create_ddp_model
from detectron2.engine.train_loop import AMPTrainer
from detectron2.solver.build import get_default_optimizer_params, maybe_add_gradient_clipping
from detectron2.utils import comm
from torch import nn

from ..config.loading import check_choice
from ..data import Dataset, load_dataset, match_classes, read_frame
from ..data.configured import class_names, report_problems, stream_mapper
from ..data.dataset import objects_of
from ..data.training import ObjectCrop, TrainingMapper
from ..errors import UserError
from ..evaluation.coco import FreshCOCOEvaluator
from ..interrupts import deferred_interrupt
from ..modeling.building import build_detector
from ..modeling.checkpoints.loading import BackboneCheckpointer, StrictCheckpointer
from ..modeling.trunks import last_resnet_norms

_ADAMS = {"ADAM": torch.optim.Adam, "ADAMW": torch.optim.AdamW}
# From torchvision's names in a ResNet to Detectron2's.
_TORCHVISION_NAMES: tuple[tuple[str, Any], ...] = (
    (r"^(conv1|bn1)", r"stem.\1"),
    (r"^layer(\d)", lambda stage: f"res{int(stage[1]) + 1}"),
    (r"bn(\d)", r"conv\1.norm"),
    (r"downsample\.0", "shortcut"),
    (r"downsample\.1", "shortcut.norm"),
)


class SourceTrainer(DefaultTrainer):
    def __init__(self, cfg: CfgNode) -> None:
        # DefaultTrainer's own constructor cannot wrap a CPU model for several processes.
        TrainerBase.__init__(self)
        self.cfg = cfg = self.auto_scale_workers(cfg, comm.get_world_size())
        # A bad dataset is refused now, not after training.
        for spec in (*cfg.DATASETS.TRAIN, *cfg.DATASETS.TEST):
            report_problems(_dataset(cfg, spec))
        if cfg.SOLVER.AMP.ENABLED and cfg.MODEL.DEVICE == "cpu":
            raise UserError(
                "Detectron2 trains in mixed precision on CUDA only. Set SOLVER.AMP.ENABLED False."
            )
        loader = self.build_train_loader(cfg)
        model = self.build_model(cfg)
        optimizer = self.build_optimizer(cfg, model)
        placement = {"device_ids": None} if cfg.MODEL.DEVICE == "cpu" else {}
        wrapped = create_ddp_model(model, broadcast_buffers=False, **placement)
        self._trainer = (AMPTrainer if cfg.SOLVER.AMP.ENABLED else SimpleTrainer)(wrapped, loader, optimizer)
        self.scheduler = self.build_lr_scheduler(cfg, optimizer)
        self.checkpointer = StrictCheckpointer(wrapped, cfg.OUTPUT_DIR, trainer=weakref.proxy(self))
        self.max_iter = cfg.SOLVER.MAX_ITER
        self.register_hooks(self.build_hooks())

    def train(self) -> Any:
        with deferred_interrupt() as self._interrupted:
            return super().train()

    def after_step(self) -> None:
        super().after_step()
        if any(comm.all_gather(self._interrupted.is_set())):
            self.checkpointer.save(f"model_{self.iter:07d}", iteration=self.iter)
            raise KeyboardInterrupt("A checkpoint is saved; add --resume to continue from it.")

    def resume_or_load(self, resume: bool = True) -> None:
        if resume and self.checkpointer.has_checkpoint():
            super().resume_or_load(resume=True)
        elif self.cfg.MODEL.WEIGHTS:
            _ImageNetCheckpointer(self.checkpointer.model).load(self.cfg.MODEL.WEIGHTS, checkpointables=[])

    @classmethod
    def build_model(cls, cfg: CfgNode) -> nn.Module:
        if cfg.MODEL.LAZY_CONFIG:
            raise UserError("Lazy configs are trained and scored by Detectron2's lazyconfig_train_net.py.")
        model = build_detector(cfg)
        for norm in last_resnet_norms(model):
            nn.init.constant_(norm.weight, cfg.MODEL.RESNETS.LAST_GAMMA)
        return model.to(memory_format=torch.channels_last)

    @classmethod
    def build_optimizer(cls, cfg: CfgNode, model: nn.Module) -> torch.optim.Optimizer:
        solver = cfg.SOLVER
        if check_choice("SOLVER.OPTIMIZER", solver.OPTIMIZER, ["SGD", *_ADAMS]) == "SGD":
            return super().build_optimizer(cfg, model)
        groups = get_default_optimizer_params(model, weight_decay_norm=solver.WEIGHT_DECAY_NORM)
        adam = maybe_add_gradient_clipping(cfg, _ADAMS[solver.OPTIMIZER])
        return adam(groups, lr=solver.BASE_LR, weight_decay=solver.WEIGHT_DECAY, foreach=True)

    @classmethod
    def build_train_loader(cls, cfg: CfgNode) -> Iterable[Any]:
        if cfg.MODEL.MASK_ON or cfg.MODEL.KEYPOINT_ON:
            raise UserError("This trainer reads boxes only. Turn MODEL.MASK_ON and MODEL.KEYPOINT_ON off.")
        records = [
            record | {"dataset": spec}
            for spec in cfg.DATASETS.TRAIN
            for record in _dataset(cfg, spec).records
            if objects_of(record) or not cfg.DATALOADER.FILTER_EMPTY_ANNOTATIONS
        ]
        if not records:
            raise UserError(f"DATASETS.TRAIN {cfg.DATASETS.TRAIN} has no labelled objects to train on.")
        mapper = TrainingMapper(_augmentations(cfg), cfg.INPUT.FORMAT, cfg.DATALOADER.KEEP_FRAMES)
        return build_detection_train_loader(cfg, dataset=records, mapper=mapper)

    @classmethod
    def build_test_loader(cls, cfg: CfgNode, dataset_name: str) -> Iterable[Any]:
        return build_detection_test_loader(
            _dataset(cfg, dataset_name).records,
            mapper=_TestMapper(cfg),
            num_workers=cfg.DATALOADER.NUM_WORKERS,
        )

    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str) -> FreshCOCOEvaluator:
        dataset = _dataset(cfg, dataset_name)
        return FreshCOCOEvaluator(dataset, Path(cfg.OUTPUT_DIR, "inference", dataset.name), distributed=True)


class _ImageNetCheckpointer(BackboneCheckpointer):
    """Also takes torchvision's ResNet classifiers, whose V2 weights Detectron2 does not offer."""

    def _load_file(self, filename: str) -> dict[str, Any]:
        checkpoint = super()._load_file(filename)
        if "layer1.0.bn1.weight" not in checkpoint["model"]:
            return checkpoint
        weights = {name: value for name, value in checkpoint["model"].items() if not name.startswith("fc.")}
        for old, new in _TORCHVISION_NAMES:
            weights = {re.sub(old, new, name): value for name, value in weights.items()}
        return {"model": weights, "matching_heuristics": True}


class _TestMapper:
    """Unlike a stream's mapper, it stops at an unreadable image."""

    def __init__(self, cfg: CfgNode) -> None:
        self.mapper = stream_mapper(cfg)

    def __call__(self, record: dict[str, Any]) -> dict[str, Any]:
        return self.mapper.prepare(read_frame(record)) | {"image_id": record["image_id"]}


def _dataset(cfg: CfgNode, spec: str) -> Dataset:
    dataset, source = load_dataset(spec), None
    if not cfg.MODEL.CLASS_NAMES and cfg.DATASETS.TRAIN:
        source = dataset if spec == cfg.DATASETS.TRAIN[0] else load_dataset(cfg.DATASETS.TRAIN[0])
    return match_classes(dataset, class_names(cfg, source), cfg.DATASETS.CLASS_MAP)


def _augmentations(cfg: CfgNode) -> list[T.Augmentation]:
    crop = cfg.INPUT.OBJECT_CROP
    if crop.ENABLED:
        return [ObjectCrop(crop.SIZE, crop.SCALES), T.RandomFlip()]
    stock_crop = [T.RandomCrop(cfg.INPUT.CROP.TYPE, cfg.INPUT.CROP.SIZE)] if cfg.INPUT.CROP.ENABLED else []
    return stock_crop + detection_utils.build_augmentation(cfg, is_train=True)
