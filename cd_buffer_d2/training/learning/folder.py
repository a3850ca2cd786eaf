"""The output folder of `learn`: who may write there, and what a run that was stopped goes on from."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout

from ...errors import UserError
from ...files import read_versioned_json, remove_partial_files, write_json
from ...modeling.building import differing_keys
from . import handover

Mode = Literal["new", "resume", "overwrite"]
VERSION = 1  # of outcome.json and of the progress file
_AFRESH = "Start again with --overwrite, or give a new folder as --output."


class LearningFolder:
    """Locked inside a `with` block. An earlier run's results stay until new ones replace them."""

    def __init__(self, path: Path, mode: Mode) -> None:
        self.path, self._mode = path, mode
        self.state, self.page = path / "state.safetensors", path / "report.html"
        self.labels, self.outcome = path / "labels", path / "outcome.json"
        self.work = path / "resume"
        self.progress: dict[str, Any] = {}
        self._progress_file = self.work / "learning.json"
        self._lock = FileLock(self.work / "lock", timeout=0)

    def __enter__(self) -> "LearningFolder":
        if self.path.is_file():
            raise UserError(f"{self.path} is a file. Give a folder as --output.")
        self._is_new = not self.path.exists()
        if self._progress_file.exists() or self.outcome.exists():
            if self._mode == "new":
                raise UserError(f"{self.path} holds an earlier run. Add --resume to go on with it. {_AFRESH}")
        elif not self._is_new and any(
            each != self.work or self._is_foreign() for each in self.path.iterdir()
        ):
            raise UserError(f"{self.path} is not empty, and not from `learn`. Give a new folder as --output.")
        self.work.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise UserError(
                f"Another run is writing to {self.path}. Give a new folder as --output."
            ) from None
        remove_partial_files(self.path)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()
        if not self._progress_file.exists():
            shutil.rmtree(self.work, ignore_errors=True)
            with suppress(OSError):  # it has results
                if self._is_new:
                    self.path.rmdir()

    def finished_outcome(self) -> dict[str, Any] | None:
        """Of the run to resume, if that is complete."""
        if self._mode != "resume" or self._progress_file.exists() or not self.outcome.exists():
            return None
        return read_versioned_json(self.outcome, VERSION, _AFRESH)

    def begin(self, settings: dict[str, Any]) -> None:
        """`settings` are what --resume must be given again, as they read back from JSON."""
        if self._mode == "resume" and self._progress_file.exists():
            self.progress = read_versioned_json(self._progress_file, VERSION, _AFRESH)
            if keys := differing_keys(self.progress["settings"], settings):
                raise UserError(f"The run in {self.path} had other {keys}. Give the same. {_AFRESH}")
            return
        for each in self.work.iterdir():
            if each.name != "lock":
                _remove(each)
        self.note(version=VERSION, settings=settings)

    def note(self, **facts: Any) -> None:
        self.progress |= facts
        write_json(self._progress_file, self.progress)

    def clear_results(self) -> None:
        for path in (self.outcome, self.labels, *(self.path / name for name in handover.NAMES)):
            _remove(path)

    def end(self) -> None:
        """Nothing is left to resume."""
        self._progress_file.unlink()

    def _is_foreign(self) -> bool:
        return any(each.name != "lock" for each in self.work.iterdir())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
