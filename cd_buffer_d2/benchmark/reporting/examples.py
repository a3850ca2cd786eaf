"""Chooses and draws the example pictures of a report."""

from typing import NamedTuple

import cv2

from ...errors import UserError
from .pictures import comparison_panel
from .report import Column, Report
from .scores import is_target, score_of

_DETECTIONS = "coco_instances_results.json"


class Example(NamedTuple):
    caption: str
    jpeg: bytes | None


def examples_of(report: Report) -> list[Example]:
    """For each condition with a finished run of `none`: that run beside the best method's."""
    return [example for column in report.columns if (example := _example(column))]


def _example(column: Column) -> Example | None:
    firsts = {label: runs[0] for label, runs in column.runs.items() if runs[0].rows}
    adapted = [label for label, run in firsts.items() if run.rows[0]["method"] != "none"]
    unadapted = next((run for label, run in firsts.items() if label not in adapted), None)
    if unadapted is None or not adapted:
        return None
    best = max(adapted, key=lambda label: score_of(column.runs[label]).mean or 0)
    run = firsts[best]
    before, row = (list(filter(is_target, each.rows))[-1] for each in (unadapted, run))
    files = unadapted.folder / before["folder"] / _DETECTIONS, run.folder / row["folder"] / _DETECTIONS
    try:
        titles = ("Ground truth", "Unadapted", best)
        panel = comparison_panel(run.load_dataset(row["spec"]), *files, titles, frames=2, seed=row["seed"])
    except UserError as error:  # the tables need no images, so they are still worth writing
        return Example(f"{column.label}: no picture. {error}", None)
    return Example(column.label, cv2.imencode(".jpg", panel, [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes())
