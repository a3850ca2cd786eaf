"""Our stored tensors: safetensors files, which run no code when opened, with a kind and a version."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..errors import UserError
from .files import atomic_path
from .json_files import refuse_newer

_HEADER = "cd_buffer_d2"


@dataclass(frozen=True)
class TensorFormat:
    kind: str
    version: int
    upgrades: Sequence[Callable[[dict[str, Tensor], dict[str, Any]], None]] = ()  # from version 1, 2, ...

    def save(self, path: str | Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
        described = json.dumps({"kind": self.kind, "version": self.version, **header})
        plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        with atomic_path(path) as scratch:
            scratch.touch()
            usual_mode = scratch.stat().st_mode  # safetensors makes files that only their owner can read
            try:
                save_file(plain, scratch, {_HEADER: described})
            except SafetensorError as error:
                raise OSError(f"Cannot write {path}: {error}") from error
            scratch.chmod(usual_mode)

    def load(self, path: str | Path, mend: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and the header. `mend` tells the user how to replace a damaged file."""
        if not Path(path).is_file():
            raise UserError(f"There is no {self.kind} file {path}. {mend}")
        try:
            with safe_open(path, "pt") as file:
                header = json.loads((file.metadata() or {}).get(_HEADER, "{}"))
                self._check(path, header, mend)
                tensors = {name: file.get_tensor(name) for name in list(file.keys())}
        except (SafetensorError, json.JSONDecodeError) as error:
            raise UserError(f"{path} is cut short or is not a {self.kind} file ({error}). {mend}") from error
        for upgrade in self.upgrades[header["version"] - 1 :]:
            upgrade(tensors, header)
        return tensors, header

    def header_of(self, path: str | Path) -> dict[str, Any]:
        """As it is stored. Empty for another kind of file, or an unreadable one, which `load` reports."""
        try:
            with safe_open(path, "pt") as file:
                header = json.loads((file.metadata() or {}).get(_HEADER, "{}"))
        except (OSError, SafetensorError, json.JSONDecodeError):
            return {}
        return header if header.get("kind") == self.kind else {}

    def _check(self, path: str | Path, header: dict[str, Any], mend: str) -> None:
        if header.get("kind") != self.kind:
            raise UserError(f"{path} holds {header.get('kind', 'other data')}, not {self.kind}. {mend}")
        refuse_newer(path, header["version"], self.version)


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}
