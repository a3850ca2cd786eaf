"""The output folder of `learn`, and what a run that was stopped goes on from."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..errors import UserError
from ..storage.files import remove, write_bytes
from ..storage.formats import LEARNING_OUTCOME, LEARNING_PROGRESS
from ..storage.run_folder import Mode, RunFolder
from ..storage.tensor_files import TensorFormat

logger = logging.getLogger(__name__)


class LearningFolder(RunFolder):
    """An earlier run's results stay until new ones replace them."""

    def __init__(self, path: Path, mode: Mode, detections: Path | None = None) -> None:
        super().__init__(path, mode)
        self.state, self.page = path / "state.safetensors", path / "report.html"
        self.labels, self.to_label, self.outcome = path / "labels", path / "to_label", path / "outcome.json"
        self.progress_file, self.detections = self.work / "learning.json", detections or self.work
        self.earlier = self.work / "earlier.safetensors"  # a copy of --state, so --resume can do without it
        self.progress: dict[str, Any] = {}
        self.resumes = mode == "resume" and self.progress_file.exists()

    def results(self) -> list[Path]:
        models = (self.path / f"model{suffix}" for suffix in ("", ".pt", ".pth", ".onnx", ".json"))
        return [*models, self.state, self.labels, self.to_label, self.page, self.outcome]

    def holds_run(self) -> bool:
        return self.progress_file.exists() or self.outcome.exists()

    def finished_outcome(self, settings: dict[str, Any]) -> dict[str, Any] | None:
        """Of the run to resume, if that is complete. A flag that is left out now is no difference."""
        if self.mode != "resume" or self.resumes or not self.outcome.exists():
            return None
        outcome = LEARNING_OUTCOME.load(self.outcome, self.afresh)
        if not (saved := outcome.get("settings", {})):
            logger.warning("This is the verdict of a finished run, whose input is unknown. %s", self.afresh)
        self.require_same(saved, {key: value for key, value in settings.items() if value is not None})
        return outcome

    def begin(self, settings: dict[str, Any], state: str | None) -> None:
        """`settings` are what --resume must be given again, as they read back from JSON."""
        if self.resumes:
            self.progress = LEARNING_PROGRESS.load(self.progress_file, self.afresh)
            self.require_same(self.progress["settings"], settings)
            return
        for each in self.work.iterdir():
            if each.name != "lock":
                remove(each)
        if state:
            write_bytes(self.earlier, Path(state).read_bytes())
        self.note(settings=settings)

    def note(self, **facts: Any) -> None:
        self.progress |= facts
        LEARNING_PROGRESS.save(self.progress_file, self.progress)

    def watched(self, frames: Iterable, title: str, count: int | None = None) -> Iterator:
        """With a progress bar. After a signal, the run stops before the next frame."""
        for frame in tqdm(frames, title, count, unit="frame", leave=False, disable=None):
            if self.interrupted.is_set():
                raise KeyboardInterrupt
            yield frame


def if_whole(form: TensorFormat, path: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """A file that a run goes on from. If it is damaged, only its own work is lost."""
    try:
        return form.load(path, "That part of the work is done again.") if path.exists() else None
    except UserError as error:
        logger.warning("%s", error)
        return None
