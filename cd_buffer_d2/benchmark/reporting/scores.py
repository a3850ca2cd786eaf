"""AP50 over seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from statistics import fmean, stdev

from ...storage.results import Row
from .report import Run

AP50 = itemgetter("AP50")


def is_target(row: Row) -> bool:
    """False for the clear set, which is scored with the model frozen."""
    return row.get("is_target", row["predict"] != "frozen")


@dataclass(frozen=True)
class Score:
    values: list[float]  # one for each finished seed
    planned: int  # seeds
    failed: int
    orders: frozenset[str]  # the rows' "predict"
    # The most of any seed.
    unreadable: int = 0  # images left out of the score
    skipped: int = 0  # steps

    @property
    def mean(self) -> float | None:
        return fmean(self.values) if self.values else None

    @property
    def spread(self) -> float | None:
        """The sample standard deviation."""
        return stdev(self.values) if len(self.values) > 1 else None

    @property
    def status(self) -> str:
        """Empty if every seed is finished."""
        if not self.values:
            return "failed" if self.failed else "not run"
        if self.failed:
            return f"{self.failed} of {self.planned} seeds failed"
        return f"{len(self.values)} of {self.planned} seeds" if len(self.values) < self.planned else ""

    @property
    def remarks(self) -> list[str]:
        """The status, and whatever else a reader of the score should know."""
        counts = {"unreadable": self.unreadable, "steps skipped": self.skipped}
        remarks = [self.status, *(f"{count} {what}" for what, count in counts.items() if count)]
        return list(filter(None, remarks))


def score_of(
    runs: Sequence[Run], wanted: Callable[[Row], bool] = is_target, value: Callable[[Row], float] = AP50
) -> Score:
    """Each seed counts with the mean of its wanted rows."""
    chosen = [rows for run in runs if (rows := [row for row in run.rows if wanted(row)])]

    def most(key: str) -> int:
        return max((sum(row.get(key, 0) for row in rows) for rows in chosen), default=0)

    return Score(
        values=[fmean(map(value, rows)) for rows in chosen],
        planned=len(runs),
        failed=sum(run.error is not None for run in runs),
        orders=frozenset(row["predict"] for rows in chosen for row in rows),
        unreadable=most("unreadable"),
        skipped=most("skipped"),
    )
