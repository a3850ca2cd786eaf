"""A report's plots, in no format yet."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from ...errors import UserError
from ...storage.json_files import refuse_newer
from .figures import Plot, lines, marks
from .report import Column, Report, Run
from .scores import is_target, score_of


class PlotSection(NamedTuple):
    title: str
    note: str
    plots: list[Plot]


def plot_sections(report: Report) -> list[PlotSection]:
    sections = [
        PlotSection(
            report.heading("Adaptation curves"),
            "A point scores the batches since the previous point, so compare the methods at one point rather "
            "than the points of one method. With TTA.CURVE_FROZEN it scores the whole stream.",
            list(_curves(report)),
        ),
        PlotSection(
            report.heading("AP50 against severity"),
            "The means of the first table.",
            list(_severities(report)),
        ),
        PlotSection(
            report.heading("Discrepancy by stage"),
            "The distance of the first batch's features from the source statistics, in each backbone stage.",
            list(_stages(report)),
        ),
        PlotSection(
            report.heading("Buffers"),
            "Of the first seed. A layer's discrepancy is the mean over its channels; a gap is a rest.",
            [
                plot
                for column in report.columns
                for method, runs in column.runs.items()
                for plot in _buffers(f"{method}, {column.label}", runs[0])
            ],
        ),
    ]
    return [section for section in sections if section.plots]


def _curves(report: Report) -> Iterator[Plot]:
    for column in report.columns:
        if curves := {method: curve for method, runs in column.runs.items() if (curve := mean_curve(runs))}:
            yield Plot(column.label, ("method", "images seen", "AP50"), curves, lines, methods=report.methods)


def mean_curve(runs: Sequence[Run]) -> dict[int, float]:
    """AP50 by images seen, over the seeds. Rows may differ in batch size, so steps would not line up."""
    by_count = defaultdict(list)
    for run in runs:
        start = 0
        for row in (row for row in run.rows if is_target(row) and row["curve"]):
            length = row["images"] + row.get("unreadable", 0)
            for point in row["curve"]:
                if point["AP50"] is not None:
                    by_count[start + min(point["step"] * run.batch_size, length)].append(point["AP50"])
            start += length
    return {count: fmean(scores) for count, scores in sorted(by_count.items())}


def _severities(report: Report) -> Iterator[Plot]:
    for name, columns in report.series().items():
        series = {}
        for method in report.methods:
            means = [score_of(column.runs.get(method, ())).mean for column in columns]
            if points := {index: mean for index, mean in enumerate(means) if mean is not None}:
                series[method] = points
        if series and len(columns) > 1:
            ticks = [f"{column.severity:g}" for column in columns]
            yield Plot(name, ("method", name, "AP50"), series, lines, ticks, report.methods)


def _stages(report: Report) -> Iterator[Plot]:
    """Of the method that measured the most: each measures it before it has changed the model much."""
    method = max(
        report.methods, key=lambda name: sum(len(_by_stage(column, name)) for column in report.columns)
    )
    others = [column for column in report.columns if column.series is None]
    for name, columns in (*report.series().items(), ("condition", others)):
        measured = [column for column in columns if _by_stage(column, method)]
        series: dict[str, dict[int, float]] = defaultdict(dict)
        for index, column in enumerate(measured):
            for stage, value in _by_stage(column, method).items():
                series[stage.replace("stage", "stage ")][index] = value
        if series:
            ticks = [column.label if column.series is None else f"{column.severity:g}" for column in measured]
            yield Plot(f"{method}, by {name}", ("stage", name, "discrepancy"), series, lines, ticks)


def _by_stage(column: Column, method: str) -> dict[str, float]:
    """At the first update of a run, over the seeds."""
    firsts = [
        first for run in column.runs.get(method, ()) if run.rows and (first := run.rows[0]["discrepancy"])
    ]
    return {stage: fmean(first[stage] for first in firsts) for stage in firsts[0]} if firsts else {}


def _buffers(title: str, run: Run) -> Iterator[Plot]:
    path = run.folder / "buffers.jsonl"
    if not run.rows or run.rows[0]["method"] == "none" or not path.exists():
        return
    means: dict[str, dict[int, Any]] = defaultdict(dict)
    off: dict[str, Counter[int]] = defaultdict(Counter)
    with path.open("rb") as file:  # line by line, since a long run writes gigabytes
        try:
            for step, line in enumerate(map(json.loads, file), 1):
                refuse_newer(path, line["version"], 1)
                for name, layer in line["layers"].items():
                    means[name][step] = layer["discrepancy"] and fmean(layer["discrepancy"])
                    off[name].update(channel for channel, is_on in enumerate(layer["mask"]) if not is_on)
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise UserError(f"{path} is damaged ({error!r}). Remove it, or run again.") from error
    if means:
        shares = {name: {x: each[x] / len(means[name]) for x in sorted(each)} for name, each in off.items()}
        yield Plot(f"{title}: discrepancy by layer", ("layer", "step", "discrepancy"), means, lines)
        yield Plot(f"{title}: channels off", ("layer", "channel", "share of steps off"), shares, marks)
