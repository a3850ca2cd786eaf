"""The output folder of `predict`: who may write there, and what a run that was stopped goes on from."""

import glob
import secrets
import shutil
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout

from ..errors import UserError
from ..files import atomic_path, read_versioned_json, remove_partial_files, write_json
from .destination import Destination
from .detections import FILE_NAME, is_complete, is_ours
from .frame import Position
from .sound import SoundTrack

PROGRESS_VERSION = 2
_EXPORTS_VERSION = 1
# detections.json marks the folder as a run's, so it is deleted last.
_RESULTS = ("video.mp4", "videos", "images", "panoptic", "state.safetensors", FILE_NAME)
_EXPORTED = {
    "coco": ("coco.json", "coco"),
    "yolo": ("yolo",),
    "csv": ("detections.csv",),
    "mot": ("mot.txt", "mot"),
}
_AFRESH = "Start again with --overwrite, or give a new folder as --output."


@dataclass(frozen=True)
class SavePoint:
    """A moment between two frames, at which the state was saved and all results were on the disk."""

    state: str  # the file's name
    position: Position
    pictures: int  # in the video of that position's clip
    detections_size: int


class RunFolder:
    """Locked inside a `with` block. An earlier run's files are not touched until `begin`."""

    def __init__(
        self, destination: Destination, mode: Literal["new", "resume", "overwrite"], exports: Collection[str]
    ) -> None:
        self.destination, self.path, self._mode = destination, destination.folder, mode
        self.exports = set(exports)  # a resumed run also keeps up those of its earlier part
        self.detections = self.path / FILE_NAME
        self.settings: dict[str, Any] = {}
        self.progress: SavePoint | None = None
        self._exports_file = self.path / ".exported"  # tells our exports from a user's files with their names
        self._exported: list[str] = []
        self._work = self.path / "resume"
        self._progress_file = self._work / "progress.json"
        self._lock = FileLock(self._work / "lock", timeout=0)
        self._run = secrets.token_hex(4)  # tells this run's files from those of a run that it replaces
        self._saves = 0

    def __enter__(self) -> "RunFolder":
        if self.path.is_file():
            raise UserError(f"{self.path} is a file. Give a folder as --output.")
        self._is_new = not self.path.exists()
        self._refuse_to_replace()
        self._read_exports()
        self._work.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise UserError(f"Another run is writing to {self.path}. Give another --output.") from None
        remove_partial_files(self._work)
        if self._mode == "resume" and self._progress_file.exists():
            saved = read_versioned_json(self._progress_file, PROGRESS_VERSION, _AFRESH)
            self._run, self.settings, self._saves = saved["run"], saved["settings"], saved["saves"]
            self.settings = {"--stride": 1, "--output": None} | self.settings  # which version 1 lacks
            self.progress = SavePoint(
                **saved["progress"] | {"position": Position(**saved["progress"]["position"])}
            )
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress_file.exists():
            shutil.rmtree(self._work)
            if self._is_new and not any(self.path.iterdir()):
                self.path.rmdir()
        self._lock.release()

    def is_finished(self) -> bool:
        """Whether there is nothing left for --resume to do."""
        if self._mode != "resume" or self.progress is not None or not self.detections.exists():
            return False
        if not is_complete(self.detections):
            raise UserError(f"The run in {self.path} left no {self._work.name}/ to go on from. {_AFRESH}")
        return True

    def agree(self, settings: dict[str, Any]) -> None:
        """Note what decides the results, which must be what it was when a resumed run began."""
        changed = [key for key, value in self.settings.items() if settings.get(key, value) != value]
        if changed:
            raise UserError(
                f"The run in {self.path} had other {', '.join(changed)}. Give the same as then. Or: {_AFRESH}"
            )
        self.settings = settings

    def protect(self, inputs: Iterable[str]) -> None:
        """Refuse a run whose results would replace its own input."""
        results = [each.resolve() for each in self._results() if each.exists()]
        for name in inputs if results else ():
            if any(Path(name).resolve().is_relative_to(result) for result in results):
                raise UserError(f"The input {name} would be overwritten. Give another --output.")

    def begin(self) -> None:
        """Clear away what a killed run was writing and, unless this one resumes it, all of its results."""
        for folder in [self.path, *(each.parent for each in self._partial_results())]:
            remove_partial_files(folder)
        if file := self.destination.file:
            for scratch in file.parent.glob(f".partial-*-{glob.escape(file.name)}"):
                scratch.unlink()
        if self.progress is None:
            self._progress_file.unlink(missing_ok=True)
            earlier = [each for each in self._work.glob("[!.]*-*") if not each.name.startswith(self._run)]
            for each in [*earlier, *self._results()]:
                if each.is_dir() and not each.is_symlink():
                    shutil.rmtree(each)
                else:
                    each.unlink(missing_ok=True)
        self.note_exports()

    def note_exports(self) -> None:
        if self.exports:
            write_json(self._exports_file, {"version": _EXPORTS_VERSION, "formats": sorted(self.exports)})
        else:
            self._exports_file.unlink(missing_ok=True)

    def sound_of(self, clip: int) -> SoundTrack:
        return SoundTrack(self._work / f"{self._run}-{clip}.pcm")

    @property
    def position(self) -> Position:
        return Position() if self.progress is None else self.progress.position

    @property
    def saved_state(self) -> Path | None:
        return None if self.progress is None else self._work / self.progress.state

    def new_state_file(self) -> Path:
        """Each has its own name, since the last must stay whole until the next is committed."""
        self._saves += 1
        return self._work / f"{self._run}-{self._saves}.safetensors"

    def commit(self, progress: SavePoint) -> None:
        run = {"run": self._run, "saves": self._saves, "settings": self.settings}
        write_json(self._progress_file, {"version": PROGRESS_VERSION, **run, "progress": asdict(progress)})
        if self.saved_state is not None:
            self.saved_state.unlink()
        self.progress = progress

    def publish_state(self, state: Path) -> None:
        with atomic_path(self.path / "state.safetensors") as scratch:
            shutil.copyfile(state, scratch)

    def forget_progress(self) -> None:
        self._progress_file.unlink()

    def _results(self) -> list[Path]:
        names = [*(name for each in self._exported for name in _EXPORTED[each]), *_RESULTS]
        return [*filter(None, [self.destination.file]), *(self.path / name for name in names)]

    def _partial_results(self) -> list[Path]:
        return [each for result in self._results() for each in result.glob("**/.partial-*")]

    def _read_exports(self) -> None:
        if self._exports_file.exists():
            self._exported = read_versioned_json(self._exports_file, _EXPORTS_VERSION, "Delete it.")[
                "formats"
            ]
        for name in (name for each in self.exports - set(self._exported) for name in _EXPORTED[each]):
            if (self.path / name).exists():
                raise UserError(
                    f"{self.path / name} is not from an earlier run. Move it, or give another --output."
                )
        if self._mode == "resume":
            self.exports.update(self._exported)

    def _refuse_to_replace(self) -> None:
        names = {each.name for each in self.path.glob("*") if not each.name.startswith(".partial-")}
        names.discard(self._exports_file.name)
        is_a_run = self._progress_file.exists() or is_ours(self.detections)
        with suppress(OSError):
            if is_a_run or (self._work / "lock").exists() or not any(self._work.iterdir()):
                names.discard(self._work.name)  # all that a run leaves if it is killed at its start
        if is_a_run and self._mode == "new":
            choices = "--resume to go on with it, or --overwrite" if self._work.exists() else "--overwrite"
            raise UserError(
                f"{self.path} is not empty: it holds an earlier run. Add {choices} to replace it."
            )
        file = self.destination.file
        if file and file.exists() and self._mode != "overwrite" and not is_a_run:
            raise UserError(f"{file} exists. Add --overwrite to replace it, or give another --output.")
        if not is_a_run and names and self._mode != "overwrite":
            raise UserError(f"{self.path} is not empty. Give a new folder as --output.")
        if not is_a_run and (foreign := sorted(names & {*_RESULTS, self._work.name})):
            raise UserError(f"{self.path / foreign[0]} is not from an earlier run. Give another --output.")
