"""What happens once, before any cell: the datasets are checked and the source statistics measured."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock

from ..data.dataset import objects_of
from ..engine.streams import plan_streams
from ..errors import UserError
from ..methods.registry import required_probes
from ..methods.source_statistics import load_source, statistics_for
from ..modeling.building import build_source_model
from ..statistics.probes import Probe
from .cells import Cell
from .description import blaming
from .identity import changed_settings

_SOURCE_KEYS = ("MODEL.", "INPUT.", "DATASETS.TRAIN", "DATASETS.CLASS_MAP", "TTA.SOURCE_IMAGES")


def prepare(cells: Sequence[Cell], output: Path) -> None:
    by_source = defaultdict(list)
    for cell in cells:
        settings = [item for item in changed_settings(cell.cfg).items() if item[0].startswith(_SOURCE_KEYS)]
        by_source[json.dumps(settings), cell.cfg.TTA.STATS].append(cell)
    for group in by_source.values():
        _check_datasets(group)
    for group in by_source.values():
        output.mkdir(parents=True, exist_ok=True)
        with FileLock(output / ".statistics.lock"):  # a second command waits, then finds them measured
            _measure_statistics(group)


def _check_datasets(cells: Sequence[Cell]) -> None:
    with blaming(cells[0].title):
        source = load_source(cells[0].cfg)
    by_datasets = {(*cell.cfg.DATASETS.TEST, cell.cfg.TTA.CLEAR_SET): cell for cell in cells}
    for cell in by_datasets.values():
        with blaming(cell.title):
            for stream in plan_streams(cell.cfg, source):
                if not any(map(objects_of, stream.dataset.records)):
                    raise UserError(f"{stream.spec} has no objects to score. Use `cd-buffer adapt` on it.")


def _measure_statistics(cells: Sequence[Cell]) -> None:
    with blaming(cells[0].title):
        model, source = build_source_model(cells[0].cfg), load_source(cells[0].cfg)
    users: dict[type[Probe], Cell] = {}
    for cell in cells:
        with blaming(cell.title):  # a method refuses a model or an option here
            users |= dict.fromkeys(required_probes(cell.cfg, model), cell)
    if users:
        # One pass serves all. It runs in the name of a method that needs labels, as those may be missing.
        cell = users[max(users, key=lambda probe: probe.needs_labels)]
        with blaming(cell.title):
            statistics_for(cell.cfg, model, source, also=list(users))
