"""The protocol: which method meets which batches in which order, and where it is reset."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np
from detectron2.config import CfgNode

from ..config.loading import seed_of
from ..data import Dataset, load_dataset, match_classes
from ..data.classes import EVERY_OTHER_CLASS, class_key
from ..data.configured import class_names, report_problems, split_into_batches
from ..errors import UserError

logger = logging.getLogger(__name__)

_NAME_BYTES = 245  # a folder's name may have 255, its number included


@dataclass(frozen=True)
class Stream:
    """One pass of one method over one dataset. It gives one row of the results."""

    method: str
    name: str
    spec: str
    dataset: Dataset
    batches: list[list[int]]  # record indices
    round: int = 1
    fresh: bool = True  # the method starts from the source model
    frozen: bool = False  # it predicts only

    @property
    def folder(self) -> Path:
        return Path(self.method, self.name, f"round{self.round}" if self.round > 1 else "")


def plan_streams(cfg: CfgNode, source: Dataset | None) -> list[Stream]:
    """The streams of TTA.METHOD, then those of the unadapted model."""
    tta = cfg.TTA
    if not cfg.DATASETS.TEST:
        raise UserError("There is nothing to adapt to. Give --target, or set DATASETS.TEST.")
    loaded = {spec: load_dataset(spec) for spec in (*cfg.DATASETS.TEST, tta.CLEAR_SET) if spec}
    names = class_names(cfg, source, targets=list(loaded.values()))
    datasets = {
        spec: match_classes(dataset, names, cfg.DATASETS.CLASS_MAP) for spec, dataset in loaded.items()
    }
    for dataset in loaded.values():
        report_problems(dataset)
    _warn_of_unused_mappings(cfg, [*loaded.values(), *([source] if source else [])])
    titles = _distinct([datasets[spec].name for spec in cfg.DATASETS.TEST])
    clear_names = [f"{datasets[tta.CLEAR_SET].name}-after-{title}" for title in titles if tta.CLEAR_SET]
    clear_titles = dict(zip(titles, _distinct(titles + clear_names)[len(titles) :], strict=False))

    def stream(spec: str, name: str, round_: int) -> Stream:
        batches = split_into_batches(stream_order(cfg, len(datasets[spec].records), round_), tta.BATCH_SIZE)
        return Stream(tta.METHOD, name, spec, datasets[spec], batches, round_)

    adapting = [
        stream(spec, title, round_)
        for round_ in range(1, tta.ROUNDS + 1)
        for spec, title in zip(cfg.DATASETS.TEST, titles, strict=True)
    ]
    plan = []
    for index, target in enumerate(adapting):
        plan.append(replace(target, fresh=index == 0 or not tta.CONTINUAL))
        if tta.CLEAR_SET and (index == len(adapting) - 1 or not tta.CONTINUAL):
            clear = stream(tta.CLEAR_SET, clear_titles[target.name], target.round)
            plan.append(replace(clear, fresh=False, frozen=True))
    if tta.COMPARE and tta.METHOD != "none":
        # The unadapted model has no memory, so once per dataset is enough.
        firsts = {planned.spec: planned for planned in reversed(plan)}
        plan += [
            replace(planned, method="none", round=1, fresh=True)
            for planned in plan
            if firsts[planned.spec] is planned
        ]
    return plan


def stream_order(cfg: CfgNode, size: int, round_: int) -> list[int]:
    """The indices of a dataset's `size` records, as they are streamed."""
    order = np.arange(size)
    if cfg.TTA.SHUFFLE:
        np.random.default_rng([seed_of(cfg), round_]).shuffle(order)
    return order.tolist()


def _warn_of_unused_mappings(cfg: CfgNode, datasets: Sequence[Dataset]) -> None:
    """With a catch-all entry, a mistyped class would silently be ignored."""
    present = {class_key(name) for dataset in datasets for name in dataset.class_names}
    for name, _ in cfg.DATASETS.CLASS_MAP if present else ():
        if name != EVERY_OTHER_CLASS and class_key(name) not in present:
            logger.warning("DATASETS.CLASS_MAP names '%s', which no dataset here has.", name)


def _distinct(names: Sequence[str]) -> list[str]:
    """Folder names that differ even on a disk that ignores case: fog, night, fog-2."""
    names = [name.encode()[:_NAME_BYTES].decode(errors="ignore") for name in names]
    given, distinct = set(map(class_key, names)), dict[str, str]()
    for name in names:
        numbered = (f"{name}-{number}" for number in count(2))
        free = (each for each in numbered if class_key(each) not in given | distinct.keys())
        title = next(free) if class_key(name) in distinct else name
        distinct[class_key(title)] = title
    return list(distinct.values())
