"""Reads checkpoints as training frameworks save them, and runs none of their pickled code."""

import io
import pickle
import re
import zipfile
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

from ...errors import UserError

_SAVE_ALONE = "Save the weights alone, with torch.save({'model': model.state_dict()}, FILE)."
_ARRAYS: dict[str, Any] = {
    "numpy.ndarray": np.ndarray,
    "numpy.dtype": np.dtype,
    **{
        f"numpy.{core}.multiarray.{function.__name__}": function
        for core in ("core", "_core")  # NumPy 1 and 2
        for function in (np.empty(0).__reduce__()[0], np.float32(0).__reduce__()[0])
        if callable(function)
    },
}
_ARRAY_TYPES = [type(np.dtype(code)) for code in "?bBhHiIlLqQefdUS"]


class _Inert:
    """Stands in for an object beside the weights, such as a framework's settings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def read_checkpoint(path: str) -> Any:
    """The content of a file from torch.save or safetensors."""
    if path.endswith(".safetensors"):
        return load_file(path)
    zipped = zipfile.is_zipfile(path)  # PyTorch before 1.6 wrote bare pickles
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipped else []
    objects = sorted(set(names) - set(_ARRAYS))
    # PyTorch keeps one name for each allowed class.
    allowed = _ARRAYS | {name: type(name, (_Inert,), {}) for name in objects}
    try:
        with torch.serialization.safe_globals([*_ARRAY_TYPES, *((v, k) for k, v in allowed.items())]):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        if objects := objects or re.findall(r"GLOBAL ([\w.]+)", str(error))[:1]:
            raise _holds_objects(path, objects) from error
        raise pickle.UnpicklingError("it is not a PyTorch file") from error
    if objects and not any(_tensors_in(content)):
        raise _holds_objects(path, objects)
    return content


def check_plain_pickle(file: Any, path: str) -> None:
    """Refuse a .pkl file, Detectron2's own format, that would run more than what builds arrays."""

    def storage(data: bytes) -> Any:
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)

    allowed = _ARRAYS | {
        "collections.OrderedDict": OrderedDict,
        "_codecs.encode": str.encode,
        "numpy.core.numeric._frombuffer": _Inert,
        "numpy._core.numeric._frombuffer": _Inert,
        "torch._utils._rebuild_tensor_v2": _Inert,
        "torch.storage._load_from_bytes": storage,
    }

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if f"{module}.{name}" not in allowed:
                raise _holds_objects(path, [f"{module}.{name}"])
            return allowed[f"{module}.{name}"]

    Unpickler(file, encoding="latin1").load()


def with_model_entry(content: Any, wanted: Collection[str], path: str) -> dict[str, Any]:
    """The checkpoint with the weights under "model", wherever they were and whatever prefix they had."""
    # torch.compile puts "_orig_mod." into names.
    tensors = {name.replace("_orig_mod.", ""): value for name, value in _tensors_in(content)}
    if not tensors:
        raise UserError(f"{path} holds no tensors. {_SAVE_ALONE}")
    cuts = ((name, dot.end()) for name in tensors for dot in re.finditer(r"^|\.", name))
    counts = Counter(name[:cut] for name, cut in cuts if name[cut:] in wanted)
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if "model." in best:  # Detectron2's own, beside which an average is only a by-product
        best = ["model."]
    if len(best) > 1:
        listed = ", ".join(repr(prefix) for prefix in best)
        raise UserError(f"{path} holds several models, under {listed}. Choose one. {_SAVE_ALONE}")
    # With no name in common, Detectron2's matching heuristics may still find the weights.
    prefix = best[0] if best else "model." * any(name.startswith("model.") for name in tensors)
    state: Any = OrderedDict(
        (name.removeprefix(prefix), value) for name, value in tensors.items() if name.startswith(prefix)
    )
    state._metadata = getattr(content.get("model", content), "_metadata", {})
    return {key: value for key, value in content.items() if key not in state} | {"model": state}


def _tensors_in(content: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items() if isinstance(content, Mapping) else ():
        if isinstance(value, Tensor | np.ndarray):
            yield f"{prefix}{key}", value
        else:
            yield from _tensors_in(value, f"{prefix}{key}.")


def _holds_objects(path: str, objects: list[str]) -> UserError:
    return UserError(
        f"{path} holds pickled Python objects ({', '.join(objects[:3])}), and loading them could run any "
        f"code. Open it where it was made. {_SAVE_ALONE}"
    )
