"""Our stored JSON, with a version."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import UserError
from .files import write_json


@dataclass(frozen=True)
class JsonFormat:
    version: int
    upgrades: Sequence[Callable[[dict[str, Any]], None]] = ()  # from version 1, 2, ...

    def save(self, path: Path, content: Mapping[str, Any], indent: int | None = None) -> None:
        write_json(path, {**content, "version": self.version}, indent)

    def load(self, path: Path, mend: str) -> dict[str, Any]:
        """In today's form. `mend` tells the user how to replace a damaged file."""
        try:
            content = json.loads(path.read_bytes())
            for upgrade in self.upgrades[content["version"] - 1 :]:
                upgrade(content)
        except (ValueError, KeyError, TypeError) as error:
            raise UserError(f"{path} is damaged ({error!r}). {mend}") from error
        refuse_newer(path, content["version"], self.version)
        return content


def refuse_newer(path: str | Path, version: int, newest: int) -> None:
    if version > newest:
        raise UserError(f"{path} has format version {version}, newer than {newest}. Upgrade cd_buffer_d2.")
