"""The output folder of `adapt`, `predict` or `learn`: who may write there, and what a run goes on from."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Any, ClassVar, Literal

from filelock import FileLock, Timeout

from ..errors import UserError
from ..interrupts import deferred_interrupt
from .files import remove, remove_partial_files

Mode = Literal["new", "resume", "overwrite"]


class RunFolder:
    """A job names its `results`, and tells whether they are there. Nothing is replaced until `clear`."""

    flag: ClassVar[str] = "--output"
    is_shared: ClassVar[bool] = False  # whether a user's other files may lie in it

    def __init__(self, path: Path, mode: Mode) -> None:
        self.path, self.mode, self.work = path, mode, path / "resume"
        self.progress_file = self.work / "progress.json"
        self.afresh = f"Start again with --overwrite, or give another {self.flag}."
        self.interrupted = Event()

    def results(self) -> list[Path]:
        """All that a run may write. That which marks the folder as a run's comes last."""
        raise NotImplementedError

    def holds_run(self) -> bool:
        raise NotImplementedError

    def check(self) -> None:
        """Refuse a folder in which this run would replace anything unasked."""
        if self.path.is_file():
            raise UserError(f"{self.path} is a file. Give a folder as {self.flag}.")
        if self.holds_run():
            if self.mode == "new":
                raise UserError(
                    f"{self.path} is not empty: it holds an earlier run. Add --resume to go on with it, or "
                    f"--overwrite to replace it, or give another {self.flag}."
                )
            return
        present = {
            each for each in self.path.glob("*") if not each.name.startswith((".partial-", ".exported"))
        }
        if (self.work / "lock").exists() or (self.work.is_dir() and not any(self.work.iterdir())):
            present.discard(self.work)  # all that a run leaves if it is killed at its start
        if present and not self.is_shared and self.mode != "overwrite":
            raise UserError(f"{self.path} is not empty. Give a new folder as {self.flag}.")
        if foreign := sorted(present & {*self.results(), self.work}):
            raise UserError(f"{foreign[0]} is not from an earlier run. Give another {self.flag}.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        self.check()
        is_new = not self.path.exists()
        self.work.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.work / "lock").acquire(blocking=False)
        except Timeout:
            raise UserError(f"Another run is writing to {self.path}. Give another {self.flag}.") from None
        with lock:
            for folder in (self.path, self.work):
                remove_partial_files(folder)
            try:
                yield
            finally:
                if not self.progress_file.exists():
                    remove(self.work)
                    if is_new and not any(self.path.iterdir()):
                        self.path.rmdir()

    def saving_on_signal(self) -> Any:
        """Inside the block a signal only sets `interrupted`, so that the run can finish its step and save."""
        return deferred_interrupt(self.interrupted)

    def require_same(self, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
        """Of a resumed run's inputs and settings."""
        if keys := differing_keys(saved, current):
            raise UserError(f"The run in {self.path} had other {keys}. Give the same as then. {self.afresh}")

    def protect(self, inputs: Iterable[str | None]) -> None:
        """Refuse a run whose results would replace its own input."""
        results = [each.resolve() for each in self.results() if each.exists()]
        for name in filter(None, inputs if results else ()):
            if any(Path(name).resolve().is_relative_to(result) for result in results):
                raise UserError(f"The input {name} would be overwritten. Give another {self.flag}.")

    def clear(self) -> None:
        for result in self.results():
            remove(result)


def differing_keys(saved: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """The saved settings that have another value now. A key that either side lacks is no difference."""
    return ", ".join(key for key, value in saved.items() if current.get(key, value) != value)
