"""Tables as Markdown, LaTeX, CSV and plain text. In each, a name from a user's file stays text."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tabulate import LATEX_ESCAPE_RULES, tabulate

from .gains import Gain
from .scores import Score
from .tables import Printed, Table, Value

_CSV_HEADER = ["table", "method", "column", "value", "spread", "seeds", "predict", "status", "low", "high"]
# A row's `\\` would take a leading [ or * as its argument.
_LATEX_ESCAPES = str.maketrans(LATEX_ESCAPE_RULES | {"[": "{[}", "*": "{*}", "|": r"\textbar{}"})


def as_plain_text(table: Table) -> str:
    return f"{table.title}\n{_Dialect('simple', _one_line, '{}', '+-').grid(table)}\n{table.caption()}"


def as_markdown(title: str, tables: Sequence[Table]) -> str:
    dialect = _Dialect("pipe", _markdown_text, "**{}**", "±")
    parts = [f"# {_markdown_text(title)}"]
    for table in tables:
        parts += [f"## {_markdown_text(table.title)}", dialect.grid(table), _markdown_text(table.caption())]
    return "\n\n".join(parts) + "\n"


def as_latex(title: str, tables: Sequence[Table]) -> str:
    """One `table` environment for each, to \\input."""
    dialect = _Dialect("latex_raw", _latex_text, r"\textbf{{{}}}", r"$\pm$")
    lines = []
    for table in tables:
        caption = _latex_text(f"{title}: {table.title}. {table.caption()}")
        lines += [
            r"\begin{table}",
            r"\centering",
            dialect.grid(table),
            rf"\caption{{{caption}}}",
            "\\end{table}\n",
        ]
    return "\n".join(lines)


def as_csv(tables: Sequence[Table]) -> str:
    """One line for each value of each table, unrounded."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_CSV_HEADER)
    for table in tables:
        for method, values in table.rows.items():
            for header, value in zip(table.headers, values, strict=True):
                if value is not None:
                    writer.writerow([*map(_csv_text, (table.title, method, header)), *_csv_fields(value)])
    return text.getvalue()


@dataclass(frozen=True)
class _Dialect:
    tabulate_format: str
    text: Callable[[str], str]
    bold: str
    plus_minus: str

    def grid(self, table: Table) -> str:
        headers = [self.text(header) for header in table.printed_headers()]
        rows = [
            [self.text(label), *map(self._entry, entries)] for label, entries in table.printed_rows().items()
        ]
        alignment = ["left"] + ["right"] * (len(headers) - 1)
        return tabulate(rows, headers, self.tabulate_format, disable_numparse=True, colalign=alignment)

    def _entry(self, entry: Printed) -> str:
        main = self.bold.format(entry.main) if entry.best else entry.main
        spread = entry.spread and f" {self.plus_minus} {entry.spread}"
        return (
            main
            + spread
            + (entry.interval and f" {entry.interval}")
            + (entry.remark and f" ({entry.remark})")
        )


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown_text(text: str) -> str:
    # An underscore inside a word has no meaning, and most names have one.
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    return _one_line(text).translate(_LATEX_ESCAPES)


def _csv_text(text: str) -> str:
    """A spreadsheet would run a field that starts like a formula."""
    text = _one_line(text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _csv_fields(value: Value) -> list[object]:
    if isinstance(value, Score):
        orders, status = " ".join(sorted(value.orders)), "; ".join(value.remarks)
        return [value.mean, value.spread, len(value.values), orders, status, None, None]
    if isinstance(value, Gain):
        return [value.value, *[None] * 4, *(value.interval or [None] * 2)]
    return [value, *[None] * 6]
