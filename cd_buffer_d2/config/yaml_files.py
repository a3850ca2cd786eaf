"""Reads YAML within bounds. PyYAML alone follows any depth and any alias, and keeps the last of two keys."""

import json
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import yaml
from detectron2.utils.file_io import PathManager

from ..errors import UserError

MAX_BYTES = 2**22  # a config with 20,000 class names has a tenth of it
MAX_DEPTH = 32
MAX_ALIASED = 1_000_000  # characters and entries that aliases repeat


def read_yaml(
    path: str | Path, text_keys: Collection[str] = (), build: Callable[[Any], Any] | None = None
) -> Any:
    """Keys, and whatever stands under `text_keys`, stay as typed: `off` is not False, nor `18:30` 1110.

    `build` makes the result from PyYAML's tree of nodes; by default as `yaml.safe_load` does.
    """
    with PathManager.open(str(path), "rb") as file:
        if len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise UserError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, so it is no file of settings.")
    try:
        text = content.decode(json.detect_encoding(content))  # by byte-order mark or zero bytes
        tree, seen, aliased = yaml.compose(text, yaml.SafeLoader), set(), 0
        for node in _nodes(tree, text_keys) if tree else ():
            aliased += 1 + len(node.value) if node in seen else 0
            seen.add(node)
            if aliased > MAX_ALIASED:
                raise UserError(f"its aliases repeat over {MAX_ALIASED:,} characters. Use fewer.")
        return tree and (build or yaml.SafeLoader("").construct_document)(tree)
    except RecursionError:
        raise UserError(f"{path} is nested over {MAX_DEPTH} levels deep, or an alias holds itself.") from None
    except ValueError as error:  # ours, or for the encoding, or for a date such as 2024-13-01
        raise UserError(f"{path}: {error}") from error
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        where = f"{path}, line {mark.line + 1}" if mark else path
        raise UserError(f"{where}: not valid YAML ({problem.splitlines()[0]}). Mend it.") from error


def _nodes(node: Any, text_keys: Collection[str], as_text: bool = False, depth: int = 0) -> Iterator[Any]:
    """Each node, as often as aliases lead to it."""
    if depth > MAX_DEPTH:
        raise RecursionError
    yield node
    if isinstance(node, yaml.MappingNode):
        earlier: dict[str, Any] = {}
        for key, value in node.value:
            yield from _nodes(key, text_keys, True, depth + 1)
            name, line = str(key.value), key.start_mark.line + 1
            if name != "<<" and earlier.setdefault(name, value.value) != value.value:
                raise UserError(f"line {line} repeats '{name}'. Merge the two, or rename one.")
            yield from _nodes(value, text_keys, name in text_keys and ":null" not in value.tag, depth + 1)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _nodes(item, text_keys, as_text, depth + 1)
    elif as_text and node.value not in ("", "<<"):
        node.tag = yaml.SafeLoader.DEFAULT_SCALAR_TAG
