"""FILE.py:FUNCTION, a function of the user's that builds the model."""

import importlib.util
import sys
import zlib
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from detectron2.config import CfgNode

from ....errors import UserError, unknown_name
from ..registry import MODEL_FAMILIES, file_of


@MODEL_FAMILIES.register()
def python_file(path: Path, cfg: CfgNode) -> Any:
    file = file_of(str(path))
    if file.suffix != ".py":
        return None
    if file == path:
        raise UserError(f"--model {path} lacks the function that builds the model. Write {path}:FUNCTION.")
    names = vars(_imported(file.resolve(), file.stat().st_mtime_ns))
    function = path.name.rpartition(":")[2]
    if not callable(names.get(function)):
        own = [name for name, value in names.items() if getattr(value, "__module__", "") == names["__name__"]]
        raise UserError(f"{file}: {unknown_name('function', function, own)}")
    model = names[function]()
    if not callable(model):
        raise UserError(f"{path} returned {type(model).__name__}. It must return the model.")
    return Named(model, names["class_names"]) if "class_names" in names else model


class Named:
    """A model with the class names that stand beside its builder. Not every callable takes an attribute."""

    def __init__(self, model: Any, class_names: Any) -> None:
        self.model, self.class_names = model, class_names


@cache
def _imported(file: Path, _modified: int) -> ModuleType:
    spec: Any = importlib.util.spec_from_file_location(f"{file.stem}_{zlib.crc32(bytes(file))}", file)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(file.parent))  # it may import its neighbours, as it would when run as a script
    spec.loader.exec_module(module)
    return module
