"""Gathers what a plan's cells have produced so far into a report."""

from dataclasses import replace
from functools import partial

from detectron2.config import CfgNode

from ..data import Dataset
from ..engine.streams import plan_streams, stream_order
from ..methods.source_statistics import load_source
from .cells import Cell
from .plan import Plan
from .reporting.report import Column, Report, Run


def collect_report(plan: Plan) -> Report:
    description, table = plan.description, plan.table()

    def runs(method: str, label: str) -> list[Run]:
        if cells := table[method, label]:
            return [run_of(cell) for cell in cells]
        # The row awaits its rate, so whatever ran at the described rate does not count.
        return [replace(run_of(cell), rows=[], error=None) for cell in plan.described[method, label]]

    columns = [
        Column(
            condition.label,
            {method: runs(method, condition.label) for method in condition.methods},
            condition.series,
            condition.severity,
            condition.control,
        )
        for condition in description.conditions
    ]
    searched = [
        Column(f"{rate:g}", {row: list(map(run_of, cells[rate])) for row, cells in plan.searched.items()})
        for rate in next(iter(plan.searched.values()), ())
    ]
    rows = description.rows_for(plan.detector)
    unadapted = next((row for row in rows if description.methods[row]["TTA.METHOD"] == "none"), None)
    title, reference = description.title, description.reference or unadapted
    return Report(title, rows, columns, searched, unadapted, plan.detector, description.is_video, reference)


def run_of(cell: Cell) -> Run:
    load_dataset, order = partial(_dataset, cell.cfg), partial(stream_order, cell.cfg)
    return Run(cell.title, cell.folder, cell.rows(), cell.error, load_dataset, order, cell.cfg.TTA.BATCH_SIZE)


def _dataset(cfg: CfgNode, spec: str) -> Dataset:
    source = None if cfg.MODEL.CLASS_NAMES else load_source(cfg)  # it only names the classes
    return next(stream.dataset for stream in plan_streams(cfg, source) if stream.spec == spec)
