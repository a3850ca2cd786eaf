"""Reading label files however they were saved, and checking the values in them.

`where` is the file and the place in it, as an error message should name them.
"""

import json
import math
import re
import reprlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from ..config import yaml_files
from ..errors import UserError
from .dataset import Extent, Id

MAX_JSON_BYTES = 4 * 2**30  # one file holds a whole dataset
MAX_TEXT_BYTES = 64 * 2**20  # lists of names, or the labels of one image
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")
_JSON_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "a string"}


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, -16 or -32, or what an XML declaration names. Code pages are never guessed."""
    try:
        if path.stat().st_size > max_bytes:
            raise UserError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB. Split it.")
        content = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    declared = _DECLARED_ENCODING.match(content)
    if declared and not declared[1].lower().startswith(b"utf"):
        encoding = declared[1].decode()
    else:
        encoding = json.detect_encoding(content)  # by byte-order mark or zero bytes; suits any text
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise UserError(f"{path} declares the unknown encoding {encoding}. Save it as UTF-8.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: not {encoding} text. Save the file as UTF-8.") from error


def read_lines(path: Path, is_data: Callable[[str], bool] = lambda line: False) -> Iterator[tuple[str, str]]:
    """Yield (where, trimmed line) for each line that is not blank, nor a # comment unless it `is_data`."""
    for line_number, line in enumerate(read_text(path).splitlines(), start=1):
        line = line.strip().strip("\ufeff\x1a")  # marks left by joining files on Windows
        if line and (not line.startswith("#") or is_data(line)):
            yield f"{path}, line {line_number}", line


def read_class_names(path: Path, problems: list[str]) -> dict[Id, str]:
    """One name on each line, numbered from 0. "#" and "#1" are names; "# words" is a comment."""
    names = []
    for where, line in read_lines(path, is_data=lambda line: True):
        if re.match(r"#+\s", line):
            problems.append(f"{where}: '{line}' is taken for a comment. If it is a class, remove the space.")
        else:
            names.append(line)
    return dict(enumerate(names))


def read_json(path: Path) -> Any:
    text = read_text(path, MAX_JSON_BYTES)
    try:
        return json.loads(text, object_hook=_without_outlines)
    except json.JSONDecodeError as error:
        raise UserError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Mend it, or export it again."
        ) from error
    except ValueError as error:
        raise UserError(f"{path} holds a number with thousands of digits. Export it again.") from error
    except RecursionError as error:
        raise UserError(f"{path} is nested hundreds of levels deep, so it is not a label file.") from error


def read_yaml(path: Path) -> Any:
    """All values are strings, so that a class may be called "no"."""
    return yaml_files.read_yaml(path, build=yaml.BaseLoader("").construct_document)


def read_xml(path: Path) -> ElementTree.Element:
    text = read_text(path)
    if "<!ENTITY" in text:  # entities can expand without bound
        raise UserError(f"{path} declares XML entities, which label files do not need. Remove them.")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise UserError(f"{path} is not valid XML ({error}). Mend it, or export it again.") from error


def member(parent: Any, key: str, kind: type, where: str, required: bool = True) -> Any:
    """`parent[key]`, checked to be a `kind`. An optional one that is absent or null is an empty `kind`."""
    if not isinstance(parent, dict):
        raise UserError(f"{where}: expected an object, found {reprlib.repr(parent)}.")
    value = parent.get(key)
    if value is None:
        if required:
            raise UserError(f"{where}: '{key}' is missing.")
        return kind()
    if not isinstance(value, kind):
        raise UserError(f"{where}: '{key}' must be {_JSON_KINDS[kind]}, not {reprlib.repr(value)}.")
    return value


def number(value: Any, what: str, where: str) -> float:
    """A finite number, which may be written as text."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise UserError(f"{where}: {what} must be a number such as 12.5, not {reprlib.repr(value)}.")
    return result


def stated_size(width: Any, height: Any, where: str) -> Extent | None:
    """The image size that labels state, or None where an exporter left it out or wrote zeros."""
    size = int(number(width or 0, "the width", where)), int(number(height or 0, "the height", where))
    return size if min(size) > 0 else None


def flag(value: Any, what: str, where: str) -> bool:
    """A yes or no, where absent means no."""
    text = "" if value is None else str(value).strip().lower()
    if text in ("1", "1.0", "true", "yes"):
        return True
    if text in ("", "0", "0.0", "false", "no", "unspecified"):
        return False
    raise UserError(f"{where}: {what} must be 0 or 1, not {reprlib.repr(value)}.")


def _without_outlines(entry: dict[str, Any]) -> dict[str, Any]:
    """Only boxes are read, and outlines are most of a large file."""
    for key in ("segmentation", "keypoints", "poly2d", "rle"):
        entry.pop(key, None)
    return entry
