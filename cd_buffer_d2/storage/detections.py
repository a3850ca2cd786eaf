"""detections.json: one entry per frame, and valid JSON after each. docs/files.md describes it."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import UserError
from .files import write_text
from .formats import DETECTIONS

FILE_NAME = "detections.json"
Entry = dict[str, Any]
_UNFINISHED = "the run was killed, or is still going"


class DetectionsWriter:
    """Each entry is written over the closing brackets, together with new ones, in one system call.

    Args:
        size: to go on with an earlier file, what its `size` was at the place to go on from.
    """

    def __init__(self, path: Path, classes: list[str], size: int = 0) -> None:
        opening = f'{{"version": {DETECTIONS.version}, "classes": {json.dumps(classes)}, "frames": ['
        if not size:
            write_text(path, opening + _closing(_UNFINISHED))
        elif not path.is_file() or path.stat().st_size < size:
            raise UserError(f"{path} has lost some of its entries. Start again with --overwrite.")
        self.size = size or len(opening)  # in bytes, up to the end of the last entry
        self._opening_size = len(opening)
        self._file = path.open("r+b", buffering=0)
        self._end_with(_UNFINISHED)

    def write(self, entry: Entry) -> None:
        line = ("\n" if self.size == self._opening_size else ",\n") + json.dumps(entry)
        try:
            self._put(line + _closing(_UNFINISHED))
        except OSError:  # a full disk; the brackets still fit where they were
            self._end_with(_UNFINISHED)
            raise
        self.size += len(line)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self, stopped: str | None) -> None:
        """`stopped` is why the input was not read to its end."""
        with self._file:
            self._end_with(stopped)
            self.sync()

    def _end_with(self, stopped: str | None) -> None:
        closing = _closing(stopped)
        self._put(closing.ljust(len(_closing(_UNFINISHED))))  # valid before it is trimmed, too
        self._file.truncate(self.size + len(closing))

    def _put(self, text: str) -> None:
        self._file.seek(self.size)
        rest = text.encode("ascii")
        while rest:
            rest = rest[self._file.write(rest) :]


def read_detections(path: str | Path) -> dict[str, Any]:
    """A detections.json of any version, in the newest one's form; what an older one lacks is None.

    Of a file whose last write was torn by a kill or a power cut, it gives the whole entries.
    """
    path = Path(path)
    try:
        return DETECTIONS.load(path, "Run `cd-buffer predict` again.")
    except UserError:
        if (opening := _opening_of(path)) is None:
            raise
        return opening | {"frames": list(entries_of(path)), "complete": False, "stopped": _UNFINISHED}


def entries_of(path: Path) -> Iterator[Entry]:
    """The whole entries of a file that DetectionsWriter wrote, one at a time."""
    with path.open("rb") as file:
        file.readline()
        for line in file:
            try:
                entry = json.JSONDecoder().raw_decode(line.decode("ascii", "replace"))[0]
            except ValueError:  # the closing brackets, or a torn entry
                return
            if "detections" in entry or "error" in entry:  # a torn one may run into the old brackets
                yield entry


def classes_in(path: Path) -> list[str]:
    """The classes of a file that DetectionsWriter wrote. Those of a model that lists none are numbered."""
    if (opening := _opening_of(path)) is None:
        raise UserError(f"{path} is from an early release, or was edited. Run `cd-buffer predict` again.")
    if opening["classes"]:
        return opening["classes"]
    found = (each["class"] for entry in entries_of(path) for each in entry.get("detections", ()))
    return [f"class {index}" for index in range(max((int(name.split()[1]) for name in found), default=0) + 1)]


def is_detections_file(path: Path) -> bool:
    """Whether `predict` wrote this file, in any version."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(rb'{"version": \d+, "classes": ', file.read(32)) is not None


def is_complete(path: Path) -> bool:
    ending = _closing(None).encode()
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(ending), 0))
        return file.read() == ending


def _closing(stopped: str | None) -> str:
    return f'\n], "complete": {json.dumps(stopped is None)}, "stopped": {json.dumps(stopped)}}}\n'


def _opening_of(path: Path) -> dict[str, Any] | None:
    with path.open("rb") as file:
        line = file.readline()
    start = b'{"version": %d, "classes": ' % DETECTIONS.version
    if line.startswith(start) and line.endswith(b'"frames": [\n'):
        return json.loads(line + b"]}")
    return None
