"""What a method gains over the reference row on the same images."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...errors import UserError
from ...storage.results import Row, max_detections
from .bootstrap import Bootstrap, bootstrap_of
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
    """For each row and column. None unless the row and the reference have finished all their seeds."""
    cached = cache(bootstrap_of)

    def bootstrap(run: Run, row: Row) -> Bootstrap:
        return cached(run.folder / row["folder"], bool(row.get("unreadable")), max_detections(row))

    def of_stream(run: Run, row: Row, references: Sequence[Run]) -> Comparison:
        pairs = [(other, each) for other in references for each in other.rows if _is_partner(row, each)]
        if not pairs:
            raise UserError(f"{report.reference} did not run on {row['dataset']} with that seed and round.")
        reference, partner = pairs[0]
        ours, theirs = bootstrap(run, row), bootstrap(reference, partner)
        if len(ours.files) != len(theirs.files):
            raise UserError(f"{row['spec']} has changed since '{reference.title}' ran. Use a new --output.")
        halves = ours.halves(run.order(len(ours.files), row["round"]))
        scores = ours.matches.ap50(halves)
        return Comparison(
            row["AP50"] - partner["AP50"],
            ours.resampled - theirs.resampled,
            scores,
            scores - theirs.matches.ap50(halves),
        )

    def of_entry(method: str, column: Column) -> Comparison | None:
        runs, references = column.runs.get(method), column.runs.get(report.reference or "")
        if not runs or not references or not all(run.rows for run in (*runs, *references)):
            return None
        try:
            streams = [(run, row) for run in runs for row in filter(is_target, run.rows)]
            return mean_of([of_stream(run, row, references) for run, row in streams])
        except (UserError, FileNotFoundError) as error:  # the other tables need only results.json
            logger.warning("%s has no gain: %s", runs[0].title, error)
            return None

    return {method: [of_entry(method, column) for column in report.columns] for method in report.methods}


def _is_partner(row: Row, other: Row) -> bool:
    """The unadapted model has no memory, so any of its passes over a dataset stands for all."""
    keys = ("spec", "seed") if other["method"] == "none" else ("spec", "seed", "dataset", "round")
    return all(row.get(key) == other.get(key) for key in keys)
