"""A cell is one run of one method."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from detectron2.config import CfgNode

from ..storage.formats import CELL_OUTCOME
from ..storage.results import Row, read_results
from .reporting.scores import is_target

_OUTCOME_FILE = "outcome.json"


@dataclass(frozen=True)
class Cell:
    title: str  # for messages
    cfg: CfgNode

    @property
    def folder(self) -> Path:
        return Path(self.cfg.OUTPUT_DIR)

    @property
    def finished(self) -> bool:
        return self._outcome().get("finished", False)

    @property
    def error(self) -> str | None:
        """What the latest attempt failed with."""
        return self._outcome().get("error")

    def rows(self) -> list[Row]:
        return self.rows_so_far() if self.finished else []

    def rows_so_far(self) -> list[Row]:
        rows = read_results(self.folder)
        if self.cfg.TTA.FROZEN:  # then being frozen does not tell the clear set from a target
            return [row | {"is_target": row["spec"] in self.cfg.DATASETS.TEST} for row in rows]
        return rows

    def score(self) -> float:
        """The mean AP50 of a finished cell's target streams."""
        return fmean(row["AP50"] for row in self.rows() if is_target(row))

    def record(self, finished: bool, error: str | None = None) -> None:
        CELL_OUTCOME.save(self.folder / _OUTCOME_FILE, {"finished": finished, "error": error})

    def _outcome(self) -> dict[str, Any]:
        path = self.folder / _OUTCOME_FILE
        return CELL_OUTCOME.load(path, "Remove it and run again.") if path.exists() else {}
