"""What a method gains over the unadapted model on the same images."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...errors import UserError
from ...storage.results import Row
from .bootstrap import bootstrap_of
from .report import Column, Report, Run
from .scores import is_target

logger = logging.getLogger(__name__)

CONFIDENCE = 95  # percent


@dataclass(frozen=True)
class Gain:
    value: float
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Comparison:
    """Of one stream, or the mean of several."""

    gain: float
    resampled_gains: np.ndarray  # (RESAMPLES,)
    # (2,) each: on the first and the second half of the stream. NaN for a half with no object.
    half_scores: np.ndarray
    half_gains: np.ndarray

    def with_interval(self) -> Gain:
        low, high = np.nanpercentile(self.resampled_gains, [50 - CONFIDENCE / 2, 50 + CONFIDENCE / 2])
        return Gain(self.gain, (float(low), float(high)))


def mean_of(comparisons: Sequence[Comparison | None]) -> Comparison | None:
    """Resample by resample, so that streams over the same images are not taken for independent ones."""
    parts = [vars(comparison).values() for comparison in comparisons if comparison is not None]
    if not parts or len(parts) < len(comparisons):
        return None
    return Comparison(*(np.mean(values, axis=0) for values in zip(*parts, strict=True)))


def comparisons_of(report: Report) -> dict[str, list[Comparison | None]]:
    """For each row and column. None unless the row and the unadapted one have finished all their seeds."""
    bootstrap = cache(bootstrap_of)

    def of_stream(run: Run, row: Row, unadapted: Run) -> Comparison:
        # The unadapted model has no memory, so any of its passes over a dataset stands for all.
        partner = next(other for other in unadapted.rows if other["spec"] == row["spec"])
        ours = bootstrap(run.folder / row["folder"], bool(row.get("unreadable")))
        theirs = bootstrap(unadapted.folder / partner["folder"], bool(partner.get("unreadable")))
        if len(ours.files) != len(theirs.files):
            raise UserError(f"{row['spec']} has changed since '{unadapted.title}' ran. Use a new --output.")
        halves = ours.halves(run.order(len(ours.files), row["round"]))
        scores = ours.matches.ap50(halves)
        return Comparison(
            row["AP50"] - partner["AP50"],
            ours.resampled - theirs.resampled,
            scores,
            scores - theirs.matches.ap50(halves),
        )

    def of_entry(method: str, column: Column) -> Comparison | None:
        runs, references = column.runs.get(method), column.runs.get(report.unadapted or "")
        if not runs or not references or not all(run.rows for run in (*runs, *references)):
            return None
        try:
            return mean_of(
                [
                    of_stream(run, row, reference)
                    for run, reference in zip(runs, references, strict=True)  # seed by seed
                    for row in filter(is_target, run.rows)
                ]
            )
        except UserError as error:  # the other tables need only results.json
            logger.warning("%s has no gain: %s", runs[0].title, error)
            return None

    return {method: [of_entry(method, column) for column in report.columns] for method in report.methods}
