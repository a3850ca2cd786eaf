"""A cell is one run of one method. Its folder is named by its settings, so equal cells are shared."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

from detectron2.config import CfgNode, get_cfg

from ..config import add_cd_buffer_config
from ..config.loading import decisive_settings
from ..engine.building import RANDOM_WEIGHTS
from ..errors import UserError
from ..files import read_versioned_json, write_json
from ..reporting.scores import is_target
from ..results import Row, read_results

VERSION = 1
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
        return read_results(self.folder) if self.finished else []

    def score(self) -> float:
        """The mean AP50 of a finished cell's target streams."""
        return fmean(row["AP50"] for row in self.rows() if is_target(row))

    def record(self, finished: bool, error: str | None = None) -> None:
        write_json(self.folder / _OUTCOME_FILE, {"version": VERSION, "finished": finished, "error": error})

    def _outcome(self) -> dict[str, Any]:
        path = self.folder / _OUTCOME_FILE
        return read_versioned_json(path, VERSION, "Remove it and run again.") if path.exists() else {}


def folder_name(cfg: CfgNode) -> str:
    """A readable start and a hash. `cfg` has its method's defaults filled in."""
    settings = changed_settings(cfg) | {"MODEL.WEIGHTS": _weights_identity(cfg.MODEL.WEIGHTS)}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    start = re.sub(r"[^A-Za-z0-9_]+", "-", f"{cfg.TTA.METHOD}-{Path(cfg.DATASETS.TEST[0]).name}")
    return f"{start[:80]}-seed{cfg.SEED}-{digest[:12]}"


def changed_settings(cfg: CfgNode) -> dict[str, Any]:
    """Only what differs from the defaults, so that a key added to the plugin orphans no cell."""
    defaults = _default_settings()
    return {key: value for key, value in decisive_settings(cfg).items() if value != defaults.get(key)}


@cache
def _default_settings() -> dict[str, Any]:
    cfg = get_cfg()
    add_cd_buffer_config(cfg)
    return decisive_settings(cfg)


def _weights_identity(weights: str) -> str:
    """A file counts by its content: retraining to the same path must not reuse a cell."""
    if "://" in weights or weights == RANDOM_WEIGHTS:
        return weights
    path = Path(weights.partition("?")[0])
    if not path.is_file():
        raise UserError(
            f"MODEL.WEIGHTS: there is no file '{weights}'. Train the source detector with "
            "`cd-buffer train`, or add --set MODEL.WEIGHTS FILE."
        )
    return _file_digest(path.resolve(), path.stat().st_mtime_ns)


@cache
def _file_digest(path: Path, _modified: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
