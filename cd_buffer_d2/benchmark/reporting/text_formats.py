"""Tables as Markdown, LaTeX, CSV and plain text. In each, a name from a user's file stays text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tabulate import LATEX_ESCAPE_RULES, tabulate

from .figures import Plot
from .gains import Gain
from .scores import Score
from .tables import Printed, Table, Value

_CSV_HEADER = "table method column value spread seeds predict status low high departures"
# A row's `\\` would take a leading [ or * as its argument.
_LATEX_ESCAPES = str.maketrans(LATEX_ESCAPE_RULES | {"[": "{[}", "*": "{*}", "|": r"\textbar{}"})


def as_plain_text(table: Table) -> str:
    return f"{table.title}\n{_Dialect('simple', _one_line, {}, '+-').grid(table)}\n{table.caption()}"


def as_markdown(title: str, tables: Sequence[Table]) -> str:
    dialect = _Dialect("pipe", _markdown_text, {"best": "**{}**", "second": "*{}*"}, "±")
    parts = [f"# {_markdown_text(title)}"]
    for table in tables:
        parts += [f"## {_markdown_text(table.title)}", dialect.grid(table), _markdown_text(table.caption())]
    return "\n\n".join(parts) + "\n"


def as_latex(title: str, tables: Sequence[Table]) -> str:
    """One `table` environment for each, to \\input."""
    marks = {"best": r"\textbf{{{}}}", "second": r"\underline{{{}}}"}
    dialect = _Dialect("latex_raw", _latex_text, marks, r"$\pm$")
    lines = [r"% Needs \usepackage{booktabs}. The best values are bold, and the second best underlined."]
    for table in tables:
        caption = _latex_text(f"{title}: {table.title}. {table.caption()}")
        grid = dialect.grid(table)  # tabulate's own booktabs format would escape the marks
        for rule in (r"\toprule", r"\midrule", r"\bottomrule"):
            grid = grid.replace(r"\hline", rule, 1)
        lines += [r"\begin{table}", r"\centering", grid, rf"\caption{{{caption}}}", "\\end{table}\n"]
    return "\n".join(lines)


def as_csv(tables: Sequence[Table]) -> str:
    """One line for each value of each table, unrounded."""
    lines = [
        [table.title, method, header, *_csv_fields(value), "; ".join(table.departures_of(method))]
        for table in tables
        for method, values in table.rows.items()
        for header, value in zip(table.headers, values, strict=True)
        if value is not None
    ]
    return _csv([_CSV_HEADER.split(), *lines])


def plot_as_csv(plot: Plot) -> str:
    """One line for each point."""
    points = [(name, x, value) for name, points in plot.series.items() for x, value in points.items()]
    return _csv([plot.names, *((name, plot.ticks[x] if plot.ticks else x, y) for name, x, y in points)])


@dataclass(frozen=True)
class _Dialect:
    tabulate_format: str
    text: Callable[[str], str]
    marks: dict[str, str]  # by rank
    plus_minus: str

    def grid(self, table: Table) -> str:
        headers = [self.text(header) for header in table.printed_headers()]
        rows = [
            [self.text(label), *map(self._entry, entries)] for label, entries in table.printed_rows().items()
        ]
        alignment = ["left"] + ["right"] * (len(headers) - 1)
        return tabulate(rows, headers, self.tabulate_format, disable_numparse=True, colalign=alignment)

    def _entry(self, entry: Printed) -> str:
        main = self.marks.get(entry.rank, "{}").format(entry.main)
        extras = f"{self.plus_minus} {entry.spread}" if entry.spread else "", entry.interval
        return " ".join(filter(None, [main, *extras, entry.remark and f"({entry.remark})"]))


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown_text(text: str) -> str:
    # An underscore inside a word has no meaning, and most names have one.
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    return _one_line(text).translate(_LATEX_ESCAPES)


def _csv(lines: Iterable[Sequence[object]]) -> str:
    file = io.StringIO()
    csv.writer(file).writerows([_csv_text(x) if isinstance(x, str) else x for x in line] for line in lines)
    text = file.getvalue()
    return text if text.isascii() else f"\N{BYTE ORDER MARK}{text}"  # without it, Excel garbles other scripts


def _csv_text(text: str) -> str:
    """A spreadsheet would run a field that starts like a formula."""
    text = _one_line(text)
    return f"'{text}" if re.fullmatch(r"(?!-[\d.]+$)[=+@-].*", text) else text


def _csv_fields(value: Value) -> list[object]:
    if isinstance(value, Score):
        orders, status = " ".join(sorted(value.orders)), "; ".join(value.remarks)
        return [value.mean, value.spread, len(value.values), orders, status, None, None]
    if isinstance(value, Gain):
        return [value.value, *[None] * 4, *(value.interval or [None] * 2)]
    return [value, *[None] * 6]
