"""A CSV file with a row for each detection."""

import csv
from collections.abc import Iterable
from pathlib import Path

from ...storage.detections import Entry
from ...storage.files import atomic_path

_OF_FRAME = ("video", "frame", "time", "width", "height")
_OF_DETECTION = ("class", "score", "x1", "y1", "x2", "y2", "track_id", "angle", "seen", "model_score")
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, entries: Iterable[Entry], names: Iterable[str]) -> None:
    """`names` are those of the classes and the files."""
    # Excel takes a file for UTF-8 only by its byte order mark, which some programs do not expect.
    encoding = "ascii" if all(name.isascii() for name in names) else "utf-8-sig"
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        table = csv.DictWriter(file, (*_OF_FRAME, *_OF_DETECTION), extrasaction="ignore")
        table.writeheader()
        for entry in entries:
            frame = {key: _cell(entry.get(key)) for key in _OF_FRAME}
            for detection in entry["detections"]:
                row = detection | frame | dict(zip(("x1", "y1", "x2", "y2"), detection["box"], strict=True))
                angle = detection["rotated_box"][4] if "rotated_box" in detection else None
                table.writerow(row | {"class": _cell(detection["class"]), "angle": angle})


def _cell(value: object) -> object:
    """A spreadsheet would run a name such as =1+1. After an apostrophe it stays text."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value
