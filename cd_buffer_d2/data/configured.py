"""The datasets of a config, in the model's classes, and loaders over them."""

import logging
import sys
from collections.abc import Sequence
from typing import Any

from detectron2.config import CfgNode
from detectron2.data import DatasetFromList, MapDataset
from detectron2.data.build import trivial_batch_collator
from detectron2.utils import comm
from torch.utils.data import DataLoader

from ..config.model import class_count, is_module, registered_classes, with_background
from ..errors import UserError
from . import Dataset, load_dataset
from .stream import StreamMapper
from .workers import sturdy

logger = logging.getLogger(__name__)


class NumberedClasses(list[str]):
    """The names of a model that does not tell how many classes it has."""

    def __getitem__(self, index: Any) -> Any:
        return [] if isinstance(index, slice) else f"class {int(index)}"


def set_source(cfg: CfgNode, source: str) -> None:
    """Make it DATASETS.TRAIN. The set it replaces still names the classes, unless this one has as many."""
    trained_on = registered_classes(cfg)
    if trained_on and not cfg.MODEL.CLASS_NAMES and len(load_dataset(source).class_names) != len(trained_on):
        cfg.MODEL.CLASS_NAMES = trained_on
    cfg.DATASETS.TRAIN = (source,)


def class_names(cfg: CfgNode, source: Dataset | None, targets: Sequence[Dataset] = ()) -> list[str]:
    """The model's classes: those the config names, else the source set's, else a target's."""
    count = class_count(cfg)
    named = [dataset for dataset in (source, *targets) if dataset is not None and dataset.class_names]
    if cfg.MODEL.CLASS_NAMES:
        given, origin = cfg.MODEL.CLASS_NAMES, "MODEL.CLASS_NAMES"
    elif named:
        given, origin = named[0].class_names, f"the dataset {named[0].name}"
        if named[0].unused_first_class and len(given) == count - 1 and not is_module(cfg):
            given = (named[0].unused_first_class, *given)
    else:
        return [f"class {index}" for index in range(count)] or NumberedClasses()
    names = with_background(cfg, given)
    if count and len(names) != count:
        raise UserError(
            f"The model's NUM_CLASSES is {count}, but {origin} has {len(names)} classes: "
            f"{', '.join(names)}. Correct the count, or name the model's classes in order, as in "
            "MODEL.CLASS_NAMES \"('car', 'person')\", and map the others with DATASETS.CLASS_MAP."
        )
    if not cfg.MODEL.CLASS_NAMES and (named[0] is not source or not count):
        logger.warning(
            "Nothing names the model's classes, so they are taken to be those of %s, in this order: "
            "%s. If they are not, set MODEL.CLASS_NAMES.",
            named[0].name,
            ", ".join(names),
        )
    return names


def shown_class_names(cfg: CfgNode, source: Dataset | None) -> list[str]:
    """Where nothing is scored, a source whose labels do not fit the model is only a set of images."""
    fits = source is not None and len(with_background(cfg, source.class_names)) == class_count(cfg)
    return class_names(cfg, source if fits else None)


def report_problems(dataset: Dataset) -> None:
    if dataset.problems:
        logger.warning(
            "%s has %d problem(s), which `cd-buffer check-data` lists. The first: %s",
            dataset.name,
            len(dataset.problems),
            dataset.problems[0],
        )


def stream_mapper(cfg: CfgNode, seed: int = 0, keep_frame: bool = False) -> StreamMapper:
    shorter, longer = cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST
    if is_module(cfg):  # either side may be given alone
        shorter, longer = shorter or longer, longer or sys.maxsize
    return StreamMapper(shorter, longer, cfg.INPUT.FORMAT, seed, keep_frame)


def split_into_batches(order: Sequence[int], size: int) -> list[list[int]]:
    return [list(order[start : start + size]) for start in range(0, len(order), size)]


def own_share(batch: Sequence[Any]) -> list[Any]:
    """This process's slice of a batch. The slices, in rank order, make up the batch; some may be empty."""
    size = -(-len(batch) // comm.get_world_size())
    return list(batch[comm.get_rank() * size :][:size])


def batch_loader(
    cfg: CfgNode, dataset: Dataset, batches: list[list[int]], mapper: StreamMapper
) -> DataLoader:
    """Yields this process's share of each batch of record indices, read ahead by workers."""
    on_cpu = cfg.MODEL.DEVICE == "cpu"
    shares = [own_share(batch) for batch in batches]
    loader = DataLoader(
        MapDataset(DatasetFromList(dataset.records, copy=False, serialize=False), mapper),
        batch_sampler=shares,
        # On the CPU more workers would only take cores from the model.
        num_workers=min(cfg.DATALOADER.NUM_WORKERS, 1) if on_cpu else cfg.DATALOADER.NUM_WORKERS,
        collate_fn=trivial_batch_collator,
        pin_memory=cfg.MODEL.DEVICE.startswith("cuda"),
    )
    return sturdy(loader, max(map(len, shares), default=1))
