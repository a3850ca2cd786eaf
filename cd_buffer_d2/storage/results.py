"""results.json: one row per method, stream and round. docs/files.md describes the rows."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tabulate import tabulate

from .formats import RESULTS

Row = dict[str, Any]


def write_results(output_dir: str | Path, rows: list[Row]) -> None:
    RESULTS.save(Path(output_dir, "results.json"), {"results": rows}, indent=1)


def read_results(output_dir: str | Path) -> list[Row]:
    path = Path(output_dir, "results.json")
    return RESULTS.load(path, "Remove its folder and run again.")["results"]


def comparison_table(rows: list[Row]) -> str:
    """AP50 with and without adaptation, side by side."""
    unadapted = {row["spec"]: row["AP50"] for row in rows if row["method"] == "none"}
    shown = [row for row in rows if row["method"] != "none"] or rows
    table = []
    for row in shown:
        before = unadapted.get(row["spec"])
        after = row["AP50"] if row["method"] != "none" else None
        gain = None if before is None or after is None else after - before
        table.append(
            {key: row[key] for key in ("method", "dataset", "round", "images")}
            | {"AP50 unadapted": before, "AP50 adapted": after, "gain": gain}
            | {key: row[key] for key in ("skipped", "unreadable") if any(each[key] for each in shown)}
        )
    text = tabulate(table, "keys", floatfmt=".1f", missingval="-", disable_numparse=[1])
    return f"{text}\n{order_note(shown[0]['predict'])}. {counting_note(rows)}".strip()


def order_note(order: str) -> str:
    return "The model is frozen" if order == "frozen" else f"Each batch is scored {order} its update"


def max_detections(row: Row) -> int:
    """How many counted, of each class in each image. Rows without the key were scored as COCO does."""
    return row.get("max_detections", 100)


def counting_note(rows: Iterable[Row]) -> str:
    """Empty if the rows were scored as COCO does."""
    counts = sorted(set(map(max_detections, rows)))
    if counts in ([], [100]):
        return ""
    return f"Up to {' or '.join(map(str, counts))} detections count in each image, where COCO counts 100."
