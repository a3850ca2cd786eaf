"""What a report is made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...data import Dataset
from ...storage.results import Row


@dataclass(frozen=True)
class Run:
    """One method on one condition with one seed. It has rows only once it is finished."""

    title: str
    folder: Path
    rows: list[Row]
    error: str | None
    load_dataset: Callable[[str], Dataset]  # from a row's "spec", in the model's classes
    # From a dataset's size and a round: the records' indices as they were streamed.
    order: Callable[[int, int], Sequence[int]] = lambda count, _round: range(count)
    batch_size: int = 1


@dataclass(frozen=True)
class Column:
    label: str
    runs: dict[str, list[Run]]  # by row label, one for each seed
    series: str | None = None  # the plot that it is a point of, at `severity`
    severity: float = 0.0
    control: bool = False  # left out of the means


@dataclass(frozen=True)
class Report:
    """Of one detector."""

    title: str
    methods: list[str]  # row labels
    columns: list[Column]
    searched: list[Column] = field(default_factory=list)  # one for each learning rate that was tried
    unadapted: str | None = None  # the label of its row
    detector: str = ""  # its label, if the benchmark names its detectors
    is_video: bool = False  # whether its conditions are consecutive frames
    reference: str | None = None  # the label of the row that gains are measured from

    def heading(self, text: str) -> str:
        return f"{self.detector}: {text}" if self.detector else text

    def failures(self) -> list[Run]:
        groups = [runs for column in (*self.searched, *self.columns) for runs in column.runs.values()]
        return [run for runs in groups for run in runs if run.error]

    def series(self) -> dict[str, list[Column]]:
        """The columns of each series, by rising severity value."""
        names = dict.fromkeys(column.series for column in self.columns if column.series is not None)
        ordered = sorted(self.columns, key=lambda column: column.severity)
        return {name: [column for column in ordered if column.series == name] for name in names}
