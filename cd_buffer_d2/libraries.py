"""The libraries that only some models, or only a speed-up, need."""

import importlib
from pathlib import Path
from types import ModuleType

from packaging.version import Version

from .errors import UserError

OLDEST = {"onnxruntime": "1.20.1", "transformers": "4.49", "ultralytics": "8.3.190"}  # as in setup.py


def optional_library(name: str, user: str | Path) -> ModuleType:
    """Import it, or say in one line what to install for `user`."""
    mend = f'Run: pip install "{name}>={OLDEST[name]}"'
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise UserError(f"{user} needs the library {name} ({error}). {mend}") from error
    if Version(library.__version__) < Version(OLDEST[name]):
        raise UserError(f"{user} needs {name} {OLDEST[name]} or later, not {library.__version__}. {mend}")
    return library
