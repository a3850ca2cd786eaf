"""Reads YAML within bounds. PyYAML alone follows any depth and any alias, and keeps the last of two keys."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from ..errors import UserError

MAX_LENGTH = 2**22  # of a file; a config with 20,000 class names has a tenth of it
MAX_DEPTH = 32
MAX_ALIASED = 1_000_000  # characters and entries that aliases repeat


def read_yaml(path: Path, text_keys: Collection[str] = ()) -> Any:
    """Keys, and whatever stands under `text_keys`, stay as typed: `off` is not False, nor `18:30` 1110."""
    with path.open("rb") as file:  # as bytes, YAML works out the encoding
        return parse_yaml(file.read(MAX_LENGTH + 1), path, text_keys)


def parse_yaml(
    text: str | bytes, path: Path, text_keys: Collection[str] = (), loader: Any = yaml.SafeLoader
) -> Any:
    tree = checked_tree(text, path, text_keys)
    with _in_one_line(path):
        return tree and loader("").construct_document(tree)


def checked_tree(text: str | bytes, path: str | Path, text_keys: Collection[str]) -> yaml.Node | None:
    if len(text) > MAX_LENGTH:
        raise UserError(f"{path} is larger than {MAX_LENGTH // 2**20} MiB, so it is not a file of settings.")
    with _in_one_line(path):
        tree = yaml.compose(text, yaml.SafeLoader)
        seen, aliased = set(), 0
        for node in _nodes(tree, path, text_keys) if tree else ():
            aliased += 1 + len(node.value) if node in seen else 0
            seen.add(node)
            if aliased > MAX_ALIASED:
                raise UserError(f"{path}: its aliases repeat over {MAX_ALIASED:,} characters. Use fewer.")
    return tree


def _nodes(
    node: yaml.Node, path: str | Path, text_keys: Collection[str], as_text: bool = False, depth: int = 0
) -> Iterator[yaml.Node]:
    """Each node as often as aliases lead to it."""
    if depth > MAX_DEPTH:
        raise RecursionError
    yield node
    if isinstance(node, yaml.MappingNode):
        earlier: dict[str, yaml.Node] = {}
        for key, value in node.value:
            yield from _nodes(key, path, text_keys, True, depth + 1)
            where = f"{path}: line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise UserError(f"{where} has a list or a section for a key. Put it in quotes.")
            if key.value != "<<" and earlier.setdefault(key.value, value).value != value.value:
                raise UserError(f"{where} repeats '{key.value}'. Merge the two, or rename one.")
            is_text = key.value in text_keys and not value.tag.endswith(":null")
            yield from _nodes(value, path, text_keys, is_text, depth + 1)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _nodes(item, path, text_keys, as_text, depth + 1)
    elif as_text and node.value not in ("", "<<"):
        node.tag = yaml.SafeLoader.DEFAULT_SCALAR_TAG


@contextmanager
def _in_one_line(path: str | Path) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise UserError(f"{path} is nested over {MAX_DEPTH} levels deep, or an alias holds itself.") from None
    except UserError:
        raise
    except (yaml.YAMLError, ValueError) as error:  # the second for a date such as 2024-13-01
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        where = f"{path}, line {mark.line + 1}" if mark else path
        raise UserError(f"{where}: not valid YAML ({problem.splitlines()[0]}). Mend it.") from error
