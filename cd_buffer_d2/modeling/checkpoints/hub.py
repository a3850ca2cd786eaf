"""Finds the file that MODEL.WEIGHTS means: a path, a model's folder, or a name on the Hugging Face hub."""

import json
import re
from pathlib import Path
from typing import Any

from ...errors import UserError

_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_FILE_ENDINGS = (".bin", ".ckpt", ".onnx", ".pickle", ".pkl", ".pt", ".pth", ".pyth", ".safetensors", ".tar")


def is_hub_name(weights: str) -> bool:
    """OWNER/NAME, unless it looks like a path: a mistyped one must never fetch a stranger's model."""
    if not re.fullmatch(r"\w[\w-]*/\w[\w.-]*", weights, re.ASCII):
        return False
    return not weights.lower().endswith(_FILE_ENDINGS) and not Path(weights).parent.exists()


def weights_file(weights: str) -> Path:
    """The local file of anything but a URL. A hub's model is downloaded once, into the hub's cache."""
    name = weights.partition("?")[0]
    if Path(name).is_file():
        return Path(name)
    for file in _WEIGHT_FILES:
        if found := _file_of_model(name, file):
            return found
    mend = "Give the detector's checkpoint, or train one with `cd-buffer train`."
    if is_hub_name(name):
        raise UserError(
            f"MODEL.WEIGHTS: there is no file '{name}', and no {' or '.join(_WEIGHT_FILES)} of that name "
            "could be had from the Hugging Face hub. Check the spelling and the connection."
        )
    if name and Path(name).is_dir():
        raise UserError(f"MODEL.WEIGHTS: '{name}' is a folder without a {_WEIGHT_FILES[0]}. {mend}")
    raise UserError(f"MODEL.WEIGHTS: there is no file '{name}'. {mend}")


def description_of(weights: str, file: str) -> dict[str, Any]:
    """A JSON file that comes with a hub's or a folder's model. Empty if there is none, as for a bare file."""
    path = _file_of_model(weights.partition("?")[0], file)
    try:
        return dict(json.loads(path.read_bytes())) if path else {}
    except (ValueError, TypeError) as error:
        raise UserError(f"{path} is damaged ({error}). Copy or download it again.") from error


def _file_of_model(name: str, file: str) -> Path | None:
    if not is_hub_name(name):
        return Path(name, file) if name and Path(name, file).is_file() else None
    from huggingface_hub import errors, hf_hub_download  # slow to import, and seldom needed

    try:
        return Path(hf_hub_download(name, file))
    except errors.EntryNotFoundError:  # also when offline, and the file is not in the cache
        return None
    except (errors.HTTPError, OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise UserError(
            f"MODEL.WEIGHTS: there is no file '{name}', and the Hugging Face hub did not give a model of "
            f"that name ({cause}). Check the spelling and the connection."
        ) from error
