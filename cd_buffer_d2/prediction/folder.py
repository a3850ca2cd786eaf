"""The output folder of `predict`, and what a run that was stopped goes on from."""

import secrets
import shutil
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..storage.detections import FILE_NAME, is_complete, is_detections_file
from ..storage.files import atomic_path, partial_files_of, remove
from ..storage.formats import EXPORTED, PREDICTION_PROGRESS
from ..storage.run_folder import Mode, RunFolder
from ..video.frame import Position
from ..video.sound import SoundTrack
from .destination import Destination

_RESULTS = ("video.mp4", "videos", "images", "panoptic", "state.safetensors", FILE_NAME)
_EXPORTED = {
    "coco": ("coco.json", "coco"),
    "yolo": ("yolo",),
    "csv": ("detections.csv",),
    "mot": ("mot.txt", "mot"),
}


@dataclass(frozen=True)
class SavePoint:
    """A moment between two frames, at which the state was saved and all results were on the disk."""

    state: str  # the file's name
    position: Position
    pictures: int  # in the video of that position's clip
    detections_size: int


class PredictionFolder(RunFolder):
    def __init__(self, destination: Destination, mode: Mode, exports: Collection[str]) -> None:
        super().__init__(destination.folder, mode)
        self.destination, self.detections = destination, self.path / FILE_NAME
        self.exports = set(exports)  # a resumed run also keeps up those of its earlier part
        self.settings: dict[str, Any] = {}
        self.unread_suffixes: list[str] = []
        self.progress: SavePoint | None = None
        self._exports_file = self.path / ".exported"  # tells our exports from a user's files with their names
        self._exported: list[str] = []
        self._run = secrets.token_hex(4)  # tells this run's files from those of a run that it replaces
        self._saves = 0

    def results(self) -> list[Path]:
        names = [*(name for each in self._exported for name in _EXPORTED[each]), *_RESULTS]
        return [*filter(None, [self.destination.file]), *(self.path / name for name in names)]

    def holds_run(self) -> bool:
        return self.progress_file.exists() or is_detections_file(self.detections)

    def check(self) -> None:
        super().check()
        file = self.destination.file
        if file and file.exists() and self.mode != "overwrite" and not self.holds_run():
            raise UserError(f"{file} exists. Add --overwrite to replace it, or give another --output.")

    def read(self) -> None:
        """What an earlier run has noted."""
        if self._exports_file.exists():
            self._exported = EXPORTED.load(self._exports_file, "Delete it.")["formats"]
        for name in (name for each in self.exports - set(self._exported) for name in _EXPORTED[each]):
            if (self.path / name).exists():
                raise UserError(
                    f"{self.path / name} is not from an earlier run. Move it, or give another --output."
                )
        if self.mode == "resume":
            self.exports.update(self._exported)
        if self.mode == "resume" and self.progress_file.exists():
            saved = PREDICTION_PROGRESS.load(self.progress_file, self.afresh)
            self._run, self._saves = saved["run"], saved["saves"]
            self.settings = {"--no-video": False} | saved["settings"]  # which earlier releases lack
            self.unread_suffixes = saved.get("unread_suffixes", [])
            self.progress = SavePoint(
                **saved["progress"] | {"position": Position(**saved["progress"]["position"])}
            )

    def is_finished(self) -> bool:
        """Whether there is nothing left for --resume to do."""
        if self.mode != "resume" or self.progress is not None or not self.detections.exists():
            return False
        if not is_complete(self.detections):
            raise UserError(f"The run in {self.path} left no {self.work.name}/ to go on from. {self.afresh}")
        return True

    def begin(self) -> None:
        """Clear away what a killed run was writing and, unless this one resumes it, all of its results."""
        for scratch in [each for result in self.results() for each in result.glob("**/.partial-*")]:
            remove(scratch)
        if file := self.destination.file:
            for scratch in partial_files_of(file):
                scratch.unlink()
        if self.progress is None:
            self.progress_file.unlink(missing_ok=True)
            for each in self.work.glob("[!.]*-*"):
                if not each.name.startswith(self._run):
                    remove(each)
            self.clear()
        self.note_exports()

    def note_exports(self) -> None:
        if self.exports:
            EXPORTED.save(self._exports_file, {"formats": sorted(self.exports)})
        else:
            self._exports_file.unlink(missing_ok=True)

    def sound_of(self, clip: int) -> SoundTrack:
        return SoundTrack(self.work / f"{self._run}-{clip}.pcm")

    @property
    def position(self) -> Position:
        return Position() if self.progress is None else self.progress.position

    @property
    def saved_state(self) -> Path | None:
        return None if self.progress is None else self.work / self.progress.state

    def new_state_file(self) -> Path:
        """Each has its own name, since the last must stay whole until the next is committed."""
        self._saves += 1
        return self.work / f"{self._run}-{self._saves}.safetensors"

    def commit(self, progress: SavePoint) -> None:
        run = {"run": self._run, "saves": self._saves, "settings": self.settings}
        PREDICTION_PROGRESS.save(
            self.progress_file, run | {"unread_suffixes": self.unread_suffixes, "progress": asdict(progress)}
        )
        if self.saved_state is not None:
            self.saved_state.unlink()
        self.progress = progress

    def publish_state(self, state: Path) -> None:
        with atomic_path(self.path / "state.safetensors") as scratch:
            shutil.copyfile(state, scratch)
