"""A report's tables, in no format yet."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from statistics import fmean
from typing import TypeVar

from ...storage.results import Row, counting_note, order_note
from .bootstrap import RESAMPLES
from .gains import CONFIDENCE, Comparison, Gain, comparisons_of, mean_of
from .report import Column, Report, Run
from .scores import AP50, Score, is_target, score_of

_ORDER_REMARKS = {"after": "scored after", "frozen": "frozen"}
T = TypeVar("T")
Value = Score | Gain | float | str | None  # None: not part of the benchmark, or not known yet


@dataclass(frozen=True)
class Printed:
    """A value as it is printed."""

    main: str
    spread: str = ""
    remark: str = ""
    rank: str = ""  # "best" or "second"
    interval: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    headers: list[str]
    rows: dict[str, list[Value]]
    note: str
    best_within_rows: bool = False
    unprinted: frozenset[int] = frozenset()  # columns that only the CSV has
    in_terminal: bool = False
    sources: dict[str, list[Row]] = field(default_factory=dict)  # the results behind it, by row label

    def printed_headers(self) -> list[str]:
        return ["Method", *self._printed(self.headers)]

    def printed_rows(self) -> dict[str, list[Printed]]:
        columns = list(zip(*self.rows.values(), strict=True))
        marked = {order: _ORDER_REMARKS[order] for order in self._orders() - {self._usual_order()}}
        return {
            label: [
                _entry(value, values if self.best_within_rows else column, marked)
                for value, column in self._printed(zip(values, columns, strict=True))
            ]
            for label, values in self.rows.items()
        }

    def caption(self) -> str:
        sentences = [self.note]
        if order := self._usual_order():
            sentences.append(
                order_note(order) + (", except where marked." if self._orders() - {order} else ".")
            )
        if any(score.spread is not None for score in self._scores()):
            sentences.append("With several seeds, their mean and standard deviation are given.")
        sentences.append(counting_note(row for rows in self.sources.values() for row in rows))
        # Most departures are shared, so each is named once, with the rows that have it.
        by_label = {label: self.departures_of(label) for label in self.sources}
        shared = defaultdict(list)
        for phrase in dict.fromkeys(chain(*by_label.values())):
            shared[", ".join(label for label in by_label if phrase in by_label[label])].append(phrase)
        sentences += [f"Departures from the paper in {who}: {'; '.join(how)}." for who, how in shared.items()]
        return " ".join(filter(None, sentences))

    def departures_of(self, label: str) -> list[str]:
        return list(dict.fromkeys(chain(*(row.get("departures", ()) for row in self.sources.get(label, ())))))

    def _printed(self, by_column: Iterable[T]) -> list[T]:
        return [item for index, item in enumerate(by_column) if index not in self.unprinted]

    def _usual_order(self) -> str:
        return next((order for order in ("before", "after", "frozen") if order in self._orders()), "")

    def _scores(self) -> list[Score]:
        return [value for values in self.rows.values() for value in values if isinstance(value, Score)]

    def _orders(self) -> set[str]:
        return {order for score in self._scores() for order in score.orders}


def tables_of(report: Report) -> list[Table]:
    tables = [
        _main_table(report),
        *_gain_tables(report),
        *map(_class_table, report.columns),
        *map(_sequence_table, report.columns),
        _forgetting_table(report),
        _search_table(report.searched),
    ]
    return [placed(table, report) for table in tables if table is not None]


def placed(table: Table, report: Report) -> Table:
    """Under the report's detector. Unless the table names its sources, they are all of its rows' results."""
    sources = table.sources or results_in(report.columns, table.rows)
    return replace(table, title=report.heading(table.title), sources=sources)


def results_in(columns: Sequence[Column], labels: Iterable[str]) -> dict[str, list[Row]]:
    return {
        label: [row for column in columns for run in column.runs.get(label, ()) for row in run.rows]
        for label in labels
    }


def _main_table(report: Report) -> Table:
    rows: dict[str, list[Value]] = {
        method: [
            score_of(column.runs[method]) if method in column.runs else None for column in report.columns
        ]
        for method in report.methods
    }
    headers = _headers(report)
    if len(_averaged(report, headers)) > 1:
        headers.append("Mean")
        rows = {
            method: [*values, _mean_if_complete(_averaged(report, values))] for method, values in rows.items()
        }
    note = "AP50 in each condition, starting afresh."
    if any(len(_streams(column)) > 1 for column in report.columns):
        note += " A sequence counts with the mean of its streams."
    return Table("Results", headers, rows, note + _control_note(report), in_terminal=True)


def _gain_tables(report: Report) -> list[Table]:
    comparisons = {method: entries for method, entries in comparisons_of(report).items() if any(entries)}
    if not set(comparisons) - {report.reference}:
        return []
    means = {method: mean_of(_averaged(report, entries)) for method, entries in comparisons.items()}
    headers = _headers(report)
    has_mean = len(_averaged(report, headers)) > 1
    gains: dict[str, list[Value]] = {
        method: [each.with_interval() if each else None for each in entries + [means[method]] * has_mean]
        for method, entries in comparisons.items()
        if method != report.reference
    }
    note = (
        f"AP50 minus that of {report.reference}, with a {CONFIDENCE}% interval from {RESAMPLES:,} paired "
        f"resamples of the images.{_control_note(report)}"
    )
    sources = results_in(report.columns, comparisons)
    tables = [Table("Gain", headers + ["Mean"] * has_mean, gains, note, in_terminal=True, sources=sources)]
    for half, name in enumerate(("first", "second")):
        rows = {
            method: _half_row(half, entries, None if method == report.reference else means[method])
            for method, entries in comparisons.items()
        }
        note = f"AP50 on the {name} half of each stream, from the same runs.{_control_note(report)}"
        tables.append(Table(f"{name.title()} halves", [*headers, "Mean gain"], rows, note, in_terminal=True))
    return tables


def _half_row(half: int, entries: Sequence[Comparison | None], mean: Comparison | None) -> list[Value]:
    scores = [float(entry.half_scores[half]) if entry else math.nan for entry in entries]
    gain = float(mean.half_gains[half]) if mean else math.nan
    return [*(None if math.isnan(x) else x for x in scores), None if math.isnan(gain) else Gain(gain)]


def _headers(report: Report) -> list[str]:
    return [f"{column.label} (control)" if column.control else column.label for column in report.columns]


def _averaged(report: Report, by_column: Sequence[T]) -> list[T]:
    return [item for item, column in zip(by_column, report.columns, strict=True) if not column.control]


def _control_note(report: Report) -> str:
    return " The mean leaves out the control." if any(column.control for column in report.columns) else ""


def _class_table(column: Column) -> Table | None:
    def by_class(row: Row) -> dict[str, float]:
        return row.get("AP50_by_class", {}) if is_target(row) else {}

    def score(runs: Sequence[Run], name: str) -> Score | None:
        return _score_if_any(runs, lambda row: name in by_class(row), lambda row: by_class(row)[name])

    names = list(dict.fromkeys(chain(*map(by_class, _rows(column)))))
    rows: dict[str, list[Value]] = {
        method: [*(score(runs, name) for name in names), score_of(runs)]
        for method, runs in column.runs.items()
    }
    note, sources = "AP50 of each class that has objects.", results_in([column], rows)
    return Table(f"{column.label}, by class", [*names, "All"], rows, note, sources=sources) if names else None


def _sequence_table(column: Column) -> Table | None:
    streams = _streams(column)
    if len(streams) < 2:
        return None
    last = max(round_ for round_, _ in streams)
    printed = range(1, last + 1) if last <= 4 else (1, 2, (last + 1) // 2, last)
    short = _without_common_start(name for _, name in streams)
    rows: dict[str, list[Value]] = {
        method: [*(_score_if_any(runs, partial(_is_stream, stream)) for stream in streams), score_of(runs)]
        for method, runs in column.runs.items()
    }
    return Table(
        f"{column.label}, stream by stream",
        [*(f"R{round_} {short[name]}" for round_, name in streams), "Mean"],
        rows,
        "AP50 in each round (R). The mean is over all rounds.",
        unprinted=frozenset(index for index, (round_, _) in enumerate(streams) if round_ not in printed),
        sources=results_in([column], rows),
    )


def _forgetting_table(report: Report) -> Table | None:
    def is_clear(row: Row) -> bool:
        return not is_target(row)

    columns = [column for column in report.columns if any(map(is_clear, _rows(column)))]
    rows: dict[str, list[Value]] = {
        method: [
            _score_if_any(column.runs[method], is_clear) if method in column.runs else None
            for column in columns
        ]
        for method in report.methods
        if any(method in column.runs for column in columns)
    }
    headers = [f"after {column.label}" for column in columns]
    note = "AP50 on the clear set, after adapting."
    return Table("Forgetting", headers, rows, note) if columns else None


def _search_table(columns: Sequence[Column]) -> Table | None:
    if not columns:
        return None
    rows: dict[str, list[Value]] = {x: [score_of(each.runs[x]) for each in columns] for x in columns[0].runs}
    note = "AP50 at each learning rate, on data that the other tables leave out. They use the best rate."
    headers, sources = [column.label for column in columns], results_in(columns, rows)
    return Table("Learning-rate search", headers, rows, note, best_within_rows=True, sources=sources)


def _rows(column: Column) -> list[Row]:
    return [row for runs in column.runs.values() for run in runs for row in run.rows]


def _streams(column: Column) -> list[tuple[int, str]]:
    return list(dict.fromkeys((row["round"], row["dataset"]) for row in _rows(column) if is_target(row)))


def _is_stream(stream: tuple[int, str], row: Row) -> bool:
    return (row["round"], row["dataset"]) == stream


def _score_if_any(
    runs: Sequence[Run], wanted: Callable[[Row], bool], value: Callable[[Row], float] = AP50
) -> Score | None:
    """None where a row's own overrides leave the stream out."""
    score = score_of(runs, wanted, value)
    return None if not score.values and any(run.rows for run in runs) else score


def _mean_if_complete(values: Sequence[Value]) -> float | None:
    means = [mean for value in values if (mean := _comparable(value)) is not None]
    return fmean(means) if len(means) == len(values) else None


def _comparable(value: Value) -> float | None:
    """An unfinished score neither wins nor enters a mean."""
    if isinstance(value, Score):
        return None if value.status else value.mean
    if isinstance(value, Gain):
        return value.value
    return value if isinstance(value, float) else None


def _entry(value: Value, rivals: Sequence[Value], marked: dict[str, str]) -> Printed:
    # As they are printed, so that equal figures are marked alike.
    own, *others = (x if x is None else round(x, 1) for x in map(_comparable, (value, *rivals)))
    contest = [number for number in others if number is not None]
    ranks = dict(zip(sorted(set(contest), reverse=True), ("best", "second"), strict=False))
    rank = ranks.get(own, "") if own is not None and len(contest) > 1 else ""
    if value is None or isinstance(value, str):
        return Printed(value or "-")
    if isinstance(value, Gain):
        interval = f"[{', '.join(map(_signed, value.interval))}]" if value.interval else ""
        return Printed(_signed(value.value), rank=rank if value.value > 0 else "", interval=interval)
    if not isinstance(value, Score):
        return Printed(f"{value:.1f}", rank=rank)
    if value.mean is None:
        return Printed(value.status)
    remarks = value.remarks + [text for order, text in marked.items() if order in value.orders]
    spread = "" if value.spread is None else f"{value.spread:.1f}"
    return Printed(f"{value.mean:.1f}", spread, "; ".join(remarks), rank)


def _without_common_start(names: Iterable[str]) -> dict[str, str]:
    """Each name, shortened by the whole words that all of them begin with."""
    distinct = list(set(names))
    shared = re.sub(r"[^_+]*$", "", os.path.commonprefix(distinct))  # noqa: RUF071 (not paths)
    return {name: name.removeprefix(shared) for name in distinct}


def _signed(number: float) -> str:
    return f"{round(number, 1) + 0.0:+.1f}"  # adding 0.0 turns -0.0 into 0.0
