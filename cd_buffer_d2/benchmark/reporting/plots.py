"""A report's plots, as SVG. A method looks the same in all of them, so that they can share one legend."""

import io
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from statistics import fmean
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .report import Column, Report, Run
from .scores import is_target, score_of

_COLOURS = "#4d4d4d #d62728 #1f77b4 #2ca02c #ff7f0e #9467bd #17becf #8c564b #e377c2 #a8a800 #1b2a80 #00695c"
# Matplotlib's markers, and their look as text. Five against twelve colours make sixty different pairs.
_MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "v": "▼"}
_MOST_MARKERS = 12  # on one line


class Style(NamedTuple):
    colour: str
    marker: str
    symbol: str


class Plot(NamedTuple):
    title: str
    svg: bytes


def styles_of(report: Report) -> dict[str, Style]:
    styles = zip(report.methods, cycle(_COLOURS.split()), cycle(_MARKERS))
    return {method: Style(colour, marker, _MARKERS[marker]) for method, colour, marker in styles}


def adaptation_curves(report: Report) -> list[Plot]:
    plots = []
    for column in report.columns:
        curves = {method: curve for method, runs in column.runs.items() if (curve := mean_curve(runs))}
        if curves:
            axes = _new_axes("images seen", "AP50")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            for method, curve in curves.items():
                _draw_line(axes, curve, styles_of(report)[method])
            plots.append(_finished(column.label, axes))
    return plots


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


def severity_plots(report: Report) -> list[Plot]:
    plots = []
    for name, columns in report.series().items():
        axes = _new_axes(name, "AP50")
        for method, style in styles_of(report).items():
            means = [score_of(column.runs.get(method, ())).mean for column in columns]
            if points := {index: mean for index, mean in enumerate(means) if mean is not None}:
                _draw_line(axes, points, style)
        if axes.lines and len(columns) > 1:
            _name_ticks(axes, [f"{column.severity:g}" for column in columns])
            plots.append(_finished(name, axes))
    return plots


def discrepancy_plots(report: Report) -> list[Plot]:
    """Of the method that measured the most: each measures it before it has changed the model much."""
    method = max(
        report.methods, key=lambda name: sum(len(_by_stage(column, name)) for column in report.columns)
    )
    groups = [
        (name, [(f"{column.severity:g}", column) for column in columns])
        for name, columns in report.series().items()
    ]
    groups.append(
        ("condition", [(column.label, column) for column in report.columns if column.series is None])
    )
    plots = []
    for name, columns in groups:
        if measured := [(tick, values) for tick, column in columns if (values := _by_stage(column, method))]:
            axes = _new_axes(name, "discrepancy")
            _draw_stages(axes, [values for _, values in measured])
            _name_ticks(axes, [tick for tick, _ in measured])
            plots.append(_finished(f"{method}, by {name}", axes))
    return plots


def _by_stage(column: Column, method: str) -> dict[str, float]:
    """At the first update of a run, over the seeds."""
    firsts = [
        first for run in column.runs.get(method, ()) if run.rows and (first := run.rows[0]["discrepancy"])
    ]
    return {stage: fmean(first[stage] for first in firsts) for stage in firsts[0]} if firsts else {}


def _new_axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5, 3.4), layout="constrained").subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e6e6")
    axes.set_axisbelow(True)
    return axes


def _draw_line(axes: Axes, points: dict[int, float], style: Style) -> None:
    every = -(-len(points) // _MOST_MARKERS)
    axes.plot(
        list(points),
        list(points.values()),
        color=style.colour,
        marker=style.marker,
        markevery=every,
        markersize=4.5,
    )


def _draw_stages(axes: Axes, groups: Sequence[dict[str, float]]) -> None:
    stages = sorted({stage for group in groups for stage in group})
    width = 0.8 / len(stages)
    colours = matplotlib.colormaps["Blues"](np.linspace(0.95, 0.35, len(stages)))
    for index, stage in enumerate(stages):
        centres = np.arange(len(groups)) + (index + 0.5) * width - 0.4
        heights = [group.get(stage, np.nan) for group in groups]
        axes.bar(centres, heights, width, color=colours[index], label=stage.replace("stage", "stage "))
    axes.legend(ncols=len(stages), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, handlelength=1)


def _name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Evenly spaced, since severities are seldom on a linear scale."""
    crowded = max(map(len, names)) * len(names) > 50
    rotation, alignment = (30, "right") if crowded else (0, "center")
    axes.set_xticks(range(len(names)), names, parse_math=False, rotation=rotation, ha=alignment)


def _finished(title: str, axes: Axes) -> Plot:
    svg = io.BytesIO()
    # Text stays text, in the browser's fonts. Without a date and random ids, equal plots give equal files.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cd_buffer_d2"}):
        axes.figure.canvas.print_figure(svg, format="svg", metadata={"Date": None})
    return Plot(title, svg.getvalue())
