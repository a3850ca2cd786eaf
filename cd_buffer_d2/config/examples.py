"""Values that work, for the error about one that does not."""

import shlex
from collections.abc import Sequence
from typing import Any

from ..errors import UserError

# For the keys whose default is empty, and so shows nothing.
_PAIRS = {"DATASETS.CLASS_MAP": (("van", "car"), ("tram", "ignore"))}
_NAMES = ("car", "person")


def wrong_type(key: str, current: Any, given: Any, quoted: bool = True) -> UserError:
    """The example is `given` itself, respelled, if its meaning is plain. `quoted` is for a shell."""
    example = repr(_respelled(key, current, given))
    if quoted and isinstance(current, tuple | list):
        example = shlex.quote(example) if set(example) & set('"$`\\!') else f'"{example}"'
    return UserError(f"{key} takes a value like {example}, not {given!r}.")


def _respelled(key: str, current: Any, given: Any) -> Any:
    if isinstance(current, str):
        return current or str(given)
    if not isinstance(current, tuple | list):
        return current
    if key in _PAIRS or any(isinstance(item, tuple | list) for item in current):
        return _PAIRS.get(key, current)
    words = [word.strip(" '\"") for word in str(given).strip("()[] ").split(",")]
    items = _typed_like(current, [word for word in words if word])
    return type(current)(items) or current or _NAMES


def _typed_like(current: Sequence[Any], words: list[str]) -> list[Any]:
    try:
        return [type(current[0])(word) for word in words] if current else list(words)
    except ValueError:
        return []
