"""Training batches. Each follows from the seed and its number, so a run can resume at any."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.data import DatasetFromList, detection_utils, samplers
from detectron2.data import transforms as T
from detectron2.data.build import trivial_batch_collator
from detectron2.utils import comm
from torch.utils.data import DataLoader

from ...data import UnreadableImage
from ...data.dataset import Record, objects_of
from ...data.training import ObjectCrop, TrainingMapper
from ...data.workers import sturdy
from ...errors import UserError
from ...modeling import Inputs

logger = logging.getLogger(__name__)

_Draw = tuple[int, int]  # a record's index, and the seed of its augmentation

# Images tried in place of an unreadable one. More would train on a set that is nearly all lost.
_SUBSTITUTES = 100


def seed_from(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


@dataclass
class TrainingBatches:
    """This process's share of the batches from number `start` on, whatever the number of workers."""

    cfg: CfgNode
    samples: "Samples"
    seed: int
    start: int = 0

    def __iter__(self) -> Iterator[Inputs]:
        loader = DataLoader(
            self.samples,
            batch_sampler=islice(self._draws(), self.start, None),
            num_workers=self.cfg.DATALOADER.NUM_WORKERS,
            collate_fn=trivial_batch_collator,
            generator=torch.Generator(),  # or starting it would take a number from the model's
        )
        return iter(AllReadable(sturdy(loader, self.cfg.SOLVER.IMS_PER_BATCH // comm.get_world_size())))

    def _draws(self) -> Iterator[list[_Draw]]:
        cfg, records, processes = self.cfg, list(self.samples.records), comm.get_world_size()
        grouped = cfg.DATALOADER.ASPECT_RATIO_GROUPING and not cfg.INPUT.OBJECT_CROP.ENABLED
        is_wide = [grouped and record["width"] > record["height"] for record in records]
        indices = iter(_sampler(cfg, records, self.seed))
        del records
        waiting: dict[bool, list[_Draw]] = {}
        # Detectron2's samplers deal one endless order out to the processes in turn.
        for place, index in zip(count(comm.get_rank(), processes), indices):
            batch = waiting.setdefault(is_wide[index], [])
            batch.append((index, self.seed * 2**40 + place))
            if len(batch) == cfg.SOLVER.IMS_PER_BATCH // processes:
                yield waiting.pop(is_wide[index])


class Samples(torch.utils.data.Dataset):
    def __init__(self, cfg: CfgNode, records: list[Record]) -> None:
        self.records = DatasetFromList(records, copy=False)  # packed, so that workers share the memory
        self.mapper = TrainingMapper(_augmentations(cfg), cfg.INPUT.FORMAT, cfg.DATALOADER.KEEP_FRAMES)

    def __getitem__(self, draw: _Draw) -> dict[str, Any]:
        index, seed = draw
        np.random.seed(seed_from(seed))  # Detectron2's augmentations draw from the global generator
        try:
            return self.mapper(self.records[index])
        except UnreadableImage as error:
            problem = str(error)
        for other in np.random.permutation(len(self.records))[:_SUBSTITUTES].tolist():
            try:
                sample = self.mapper(self.records[other])
            except UnreadableImage:
                continue
            logger.warning("Left out of training: %s", problem)
            return sample
        return {"error": f"Hardly any image of DATASETS.TRAIN can be read. {problem}"}


@dataclass
class AllReadable:
    """Stops at a sample with an "error". Raised in a worker, its message would come inside a traceback."""

    loader: DataLoader

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Inputs]:
        for batch in self.loader:
            for sample in batch:
                if "error" in sample:
                    raise UserError(sample["error"])
            yield batch


def _sampler(cfg: CfgNode, records: Sequence[Record], seed: int) -> Iterable[int]:
    """Detectron2's own choice of sampler takes no seed, and reads only registered datasets."""
    name = cfg.DATALOADER.SAMPLER_TRAIN
    if name == "TrainingSampler":
        return samplers.TrainingSampler(len(records), seed=seed)
    if name == "RandomSubsetTrainingSampler":
        share = cfg.DATALOADER.RANDOM_SUBSET_RATIO
        return samplers.RandomSubsetTrainingSampler(len(records), share, seed_shuffle=seed, seed_subset=seed)
    if name == "RepeatFactorTrainingSampler":
        return samplers.RepeatFactorTrainingSampler(_rarity(cfg, records), seed=seed)
    weights = dict(cfg.DATASETS.TRAIN_REPEAT_FACTOR)
    repeats = torch.tensor([float(weights.get(record["dataset"], 1)) for record in records])
    if name == "WeightedCategoryTrainingSampler":
        for spec in dict.fromkeys(cfg.DATASETS.TRAIN):
            own = [index for index, record in enumerate(records) if record["dataset"] == spec]
            repeats[own] *= _rarity(cfg, [records[index] for index in own])
        repeats /= repeats.min()
    return samplers.RepeatFactorTrainingSampler(repeats, seed=seed)


def _rarity(cfg: CfgNode, records: Sequence[Record]) -> torch.Tensor:
    """How often to repeat each image. An ignore region, which has every class, is no example of any."""
    return samplers.RepeatFactorTrainingSampler.repeat_factors_from_category_frequency(
        [{"annotations": objects_of(record)} for record in records],
        cfg.DATALOADER.REPEAT_THRESHOLD,
        sqrt=cfg.DATALOADER.REPEAT_SQRT,
    )


def _augmentations(cfg: CfgNode) -> list[T.Augmentation]:
    resize, *flip = detection_utils.build_augmentation(cfg, is_train=True)
    around_objects, crop = cfg.INPUT.OBJECT_CROP, cfg.INPUT.CROP
    if around_objects.ENABLED:
        return [ObjectCrop(around_objects.SIZE, around_objects.SCALES), *flip]
    return [T.RandomCrop(crop.TYPE, crop.SIZE), resize, *flip] if crop.ENABLED else [resize, *flip]
