"""The dataset spec: a name or a path, followed by `+key=value` options."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import UserError, unknown_name
from .dataset import Extent
from .depth import MAP_KINDS
from .frames import Operation
from .geometry import RESHAPINGS
from .images import MAX_PIXELS
from .weather import EFFECTS, Amount

_FOLDER_OPTIONS = ("images", *MAP_KINDS)
_WORD_OPTIONS = ("format", "split", "weather", "timeofday")
_IMAGE_COUNT = Amount("a whole number of images", int, 1, 10**9)
_COUNT_OPTIONS = {
    "half": Amount("the number of a half", int, 1, 2),
    "skip": _IMAGE_COUNT,
    "limit": _IMAGE_COUNT,
    "repeat": Amount("a whole number of images", int, 1, 10_000),
}
_KEYS = (*_FOLDER_OPTIONS, *_WORD_OPTIONS, *_COUNT_OPTIONS, *RESHAPINGS, *EFFECTS)


@dataclass
class Spec:
    source: str  # a name or a path
    settings: dict[str, Any] = field(default_factory=dict)  # the options that are not operations
    operations: list[Operation] = field(default_factory=list)
    suffix: str = ""  # the options again, for the dataset's name


def parse_spec(text: str, is_name: Callable[[str], bool]) -> Spec:
    source, pieces = _take_longest(text.split("+"), lambda source: is_name(source) or _exists(source))
    spec = Spec(source)
    while pieces:
        key, _, text_value = pieces[0].partition("=")
        if key not in _KEYS:
            raise UserError(f"{text}: {unknown_name('dataset option', key, _KEYS)}")
        pieces[0] = text_value
        text_value, pieces = (
            _take_longest(pieces, _exists) if key in _FOLDER_OPTIONS else (pieces[0], pieces[1:])
        )
        _add_option(spec, key, text_value)
    return spec


def _take_longest(pieces: list[str], fits: Callable[[str], bool]) -> tuple[str, list[str]]:
    """Rejoin as many pieces as fit, since a path may hold a '+'. If none do, stop at the first option."""
    ends = [end for end in range(len(pieces), 0, -1) if fits("+".join(pieces[:end]))]
    ends += [end for end in range(1, len(pieces)) if "=" in pieces[end] or pieces[end] in _KEYS]
    end = ends[0] if ends else len(pieces)
    return "+".join(pieces[:end]), pieces[end:]


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _add_option(spec: Spec, key: str, text: str) -> None:
    if key in RESHAPINGS:
        spec.operations.append((key, _size(key, text)))
    elif key in EFFECTS:
        spec.operations.append(_effect(key, text))
    elif key in spec.settings:
        raise UserError(f"+{key} is given twice. Keep one.")
    elif not text:
        raise UserError(f"+{key} needs a value: write +{key}=VALUE.")
    elif key in _FOLDER_OPTIONS:
        spec.settings[key] = _folder(key, text)
        text = spec.settings[key].name
    else:
        spec.settings[key] = _amount(key, text, _COUNT_OPTIONS[key]) if key in _COUNT_OPTIONS else text
    spec.suffix += f"+{key}={text}" if text else f"+{key}"


def _effect(key: str, text: str) -> Operation:
    if amount := EFFECTS[key].amount:
        return key, _amount(key, text, amount)
    if text:
        raise UserError(f"+{key} takes no value, but was given '{text}'.")
    return (key,)


def _amount(key: str, text: str, amount: Amount) -> float:
    wrong = UserError(f"+{key}= takes {amount.meaning} from {amount.least} to {amount.most}, not '{text}'.")
    try:
        value = amount.kind(text)
    except ValueError:
        raise wrong from None
    if not amount.least <= value <= amount.most:
        raise wrong
    return value


def _size(key: str, text: str) -> Extent:
    match = re.fullmatch(r"([0-9]{1,9})[xX]([0-9]{1,9})", text)
    if not match or not 0 < int(match[1]) * int(match[2]) <= MAX_PIXELS:
        raise UserError(
            f"+{key}= takes WIDTHxHEIGHT, such as 608x176, of 1 to {MAX_PIXELS:,} pixels, not '{text}'."
        )
    return int(match[1]), int(match[2])


def _folder(key: str, text: str) -> Path:
    folder = Path(os.path.abspath(os.path.expanduser(text)))
    if not os.path.isdir(folder):
        raise UserError(f"+{key}= takes a folder, and there is none at {folder}.")
    return folder
