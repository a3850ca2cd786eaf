"""Draws a plot with its legend, as SVG for the page and as PDF for a paper."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...video.lettering import font_with

_COLOURS = "#4d4d4d #d62728 #1f77b4 #2ca02c #ff7f0e #9467bd #17becf #8c564b #e377c2 #a8a800 #1b2a80 #00695c"
_MARKERS = "os^Dv"  # five against twelve colours make sixty different pairs
_MOST_MARKERS = 12  # on one line
_LETTERS_ACROSS = 56  # of small text, under the axes


@dataclass(frozen=True)
class Plot:
    title: str
    names: tuple[str, str, str]  # of the series, of x and of the values
    series: Mapping[str, Mapping[int, Any]]  # the values by x; None leaves a gap in a line
    draw: Callable[["Plot", Axes], None]
    ticks: Sequence[str] = ()  # the names of x = 0, 1, ..., since severities are seldom on a linear scale
    methods: Sequence[str] = ()  # all of the report's, so that each looks the same in every plot

    @cached_property
    def files(self) -> dict[str, bytes]:
        """By ending. Without dates and random ids, equal plots give equal files."""
        letters = "".join(["a", *self.names, *self.series, *self.ticks]).translate({9: "", 10: "", 13: ""})
        fonts = list(dict.fromkeys(map(font_with, letters)))
        settings: Any = {
            "font.family": [*map(_family_of, fonts), "sans-serif"],
            "text.parse_math": False,
            "svg.fonttype": "none",  # text stays text, in the browser's fonts
            "svg.hashsalt": "cd_buffer_d2",
            "pdf.fonttype": 42 if len(fonts) == 1 else 3,  # publishers want 42, which takes only TrueType
        }
        with matplotlib.rc_context(settings):
            axes = Figure(figsize=(5, 3.2)).subplots()
            axes.set(xlabel=_wrapped(self.names[1]), ylabel=self.names[2], axisbelow=True)
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="#e6e6e6")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            self.draw(self, axes)
            if self.ticks:
                crowded = max(map(len, self.ticks)) * len(self.ticks) > _LETTERS_ACROSS
                slant: Any = {"rotation": 30, "ha": "right"} if crowded else {}
                axes.set_xticks(range(len(self.ticks)), [_wrapped(x, 28) for x in self.ticks], **slant)
            files = {"svg": io.BytesIO(), "pdf": io.BytesIO()}
            for (kind, file), date in zip(files.items(), ("Date", "CreationDate"), strict=True):
                axes.figure.canvas.print_figure(file, format=kind, bbox_inches="tight", metadata={date: None})
        return {kind: file.getvalue() for kind, file in files.items()}


def lines(plot: Plot, axes: Axes) -> None:
    """Series that are not methods go from dark to light."""
    colours, shades = _COLOURS.split(), matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(plot.series)))
    for place, (name, points) in enumerate(plot.series.items()):
        index = plot.methods.index(name) if plot.methods else place
        axes.plot(
            list(points),
            np.array(list(points.values()), float),
            color=colours[index % len(colours)] if plot.methods else shades[index],
            marker=_MARKERS[index % len(_MARKERS)],
            markevery=-(-len(points) // _MOST_MARKERS),
            markersize=4,
        )
    columns = max(1, (_LETTERS_ACROSS + 20) // (max(map(len, plot.series)) + 7))
    above: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
    legend = axes.legend(axes.lines, ["-"] * len(plot.series), frameon=False, fontsize="small", **above)
    for text, name in zip(legend.get_texts(), plot.series, strict=True):
        text.set_text(_wrapped(name))  # afterwards, since Matplotlib hides a name that starts with "_"


def marks(plot: Plot, axes: Axes) -> None:
    """A row for each series, with a mark at each x that is shaded by its value, from 0 to 1."""
    points = [(x, row, value) for row, each in enumerate(plot.series.values()) for x, value in each.items()]
    xs, rows, values = np.array(points).reshape(-1, 3).T
    drawn = axes.scatter(xs, rows, c=values, marker="|", cmap="viridis_r", vmin=0, vmax=1)
    axes.figure.colorbar(drawn, label=plot.names[2])
    axes.set_yticks(range(len(plot.series)), list(plot.series), fontsize="x-small")
    axes.set(ylabel=plot.names[0], ylim=(len(plot.series) - 0.5, -0.5))
    axes.figure.set(figheight=max(3.2, 0.16 * len(plot.series)))


def _wrapped(name: str, width: int = _LETTERS_ACROSS) -> str:
    return textwrap.fill(name, width, max_lines=3, placeholder="…")


@cache
def _family_of(font_file: str) -> str:
    font_manager.fontManager.addfont(font_file)
    return font_manager.get_font(font_file).family_name
