"""Runs a plan's unfinished cells."""

import time
from collections.abc import Iterable, Sequence
from contextlib import closing

from .attempts import attempt
from .cells import Cell
from .plan import Plan
from .preparing import prepare
from .workers import Workers

_SECONDS_BETWEEN_LOOKS = 1.0


def run_plan(plan: Plan, jobs: int) -> None:
    with closing(Workers(jobs)) as workers:
        # A row that awaits its rate is checked as described: the rate changes nothing that is prepared.
        entries = [cells or plan.described[entry] for entry, cells in plan.table().items()]
        prepare(_unfinished([plan.search_cells(), *entries]), plan.output)
        _run_cells(_unfinished([plan.search_cells()]), workers)
        _run_cells(_unfinished(plan.table().values()), workers)


def _unfinished(groups: Iterable[Sequence[Cell]]) -> list[Cell]:
    """Equal cells count once."""
    return list({cell.folder: cell for cells in groups for cell in cells if not cell.finished}.values())


def _run_cells(cells: list[Cell], workers: Workers) -> None:
    total, ended, awaited = len(cells), 0, 0
    while cells:
        attempts = (
            workers.attempt_all(cells) if workers.jobs > 1 else ((cell, attempt(cell)) for cell in cells)
        )
        taken = []
        for cell, was_free in attempts:
            if was_free:
                ended += 1
                outcome = f"AP50 {cell.score():.1f}" if cell.finished else f"failed: {cell.error}"
                print(f"[{ended}/{total}] {cell.title}: {outcome}", flush=True)
            else:
                taken.append(cell)
        if taken:
            if len(taken) != awaited:
                print(f"Cells that another process is running: {len(taken)}. Waiting.", flush=True)
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        cells, awaited = taken, len(taken)
