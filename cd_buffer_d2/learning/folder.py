"""The output folder of `learn`, and what a run that was stopped goes on from."""

from pathlib import Path
from typing import Any

from ..storage.files import remove
from ..storage.formats import LEARNING_OUTCOME, LEARNING_PROGRESS
from ..storage.run_folder import Mode, RunFolder


class LearningFolder(RunFolder):
    """An earlier run's results stay until new ones replace them."""

    def __init__(self, path: Path, mode: Mode) -> None:
        super().__init__(path, mode)
        self.state, self.page = path / "state.safetensors", path / "report.html"
        self.labels, self.outcome = path / "labels", path / "outcome.json"
        self.progress_file = self.work / "learning.json"
        self.progress: dict[str, Any] = {}

    def results(self) -> list[Path]:
        return [
            *(self.path / name for name in ("model.pt", "model.pth", "model")),
            self.labels,
            self.page,
            self.outcome,
        ]

    def holds_run(self) -> bool:
        return self.progress_file.exists() or self.outcome.exists()

    def finished_outcome(self) -> dict[str, Any] | None:
        """Of the run to resume, if that is complete."""
        if self.mode != "resume" or self.progress_file.exists() or not self.outcome.exists():
            return None
        return LEARNING_OUTCOME.load(self.outcome, self.afresh)

    def begin(self, settings: dict[str, Any]) -> None:
        """`settings` are what --resume must be given again, as they read back from JSON."""
        if self.mode == "resume" and self.progress_file.exists():
            self.progress = LEARNING_PROGRESS.load(self.progress_file, self.afresh)
            self.require_same(self.progress["settings"], settings)
            return
        for each in self.work.iterdir():
            if each.name != "lock":
                remove(each)
        self.note(settings=settings)

    def note(self, **facts: Any) -> None:
        self.progress |= facts
        LEARNING_PROGRESS.save(self.progress_file, self.progress)
