"""Imports the files and modules of TTA.PLUGINS."""

import importlib.util
import runpy
from functools import cache
from pathlib import Path

from ..errors import UserError


def import_plugin(plugin: str) -> Path | None:
    """Import it once, however its path is spelled. Returns its file; a namespace package has none."""
    if Path(plugin).is_file():
        return _run_once(Path(plugin).resolve())
    if plugin.endswith(".py") or importlib.util.find_spec(plugin.partition(".")[0]) is None:
        raise UserError(f"TTA.PLUGINS: '{plugin}' is neither a file nor a module. Correct the path.")
    file = importlib.import_module(plugin).__file__
    return Path(file) if file else None


@cache
def _run_once(file: Path) -> Path:
    runpy.run_path(str(file))
    return file
