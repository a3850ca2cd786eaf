"""Reads a benchmark's description. docs/benchmarks.md gives the format."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..config.loading import SHIPPED, find_config
from ..config.yaml_files import read_yaml
from ..errors import UserError, unknown_name
from .folders import Folders

Overrides = dict[str, Any]
_DETECTOR_KEYS = ("config", "model")


@dataclass(frozen=True)
class DetectorEntry:
    key: str  # "config" or "model"
    name: str  # as --config-file or --model takes it
    overrides: Overrides = field(default_factory=dict)


@dataclass(frozen=True)
class Condition:
    """A column of the table."""

    label: str
    detector: DetectorEntry | None  # used unless the description has `detectors`
    methods: list[str]  # row labels
    seeds: list[int]
    targets: list[str] = field(default_factory=list)  # empty: the config's DATASETS.TEST
    overrides: Overrides = field(default_factory=dict)
    series: str | None = None
    severity: float = 0.0
    control: bool = False


@dataclass(frozen=True)
class Search:
    condition: Condition
    rates: list[float]


@dataclass(frozen=True)
class Description:
    path: Path
    title: str
    overrides: Overrides
    methods: dict[str, Overrides]  # by row label
    conditions: list[Condition]
    search: Search | None
    detectors: dict[str, DetectorEntry]  # by label
    folders: Folders
    row_detectors: dict[str, list[str]]  # of the rows that are not for every detector
    is_video: bool = False
    reference: str = ""  # the row that gains are measured from, if not the unadapted model's

    def rows_for(self, detector: str) -> list[str]:
        return [row for row in self.methods if detector in self.row_detectors.get(row, [detector])]

    def narrowed_to(self, detector: str) -> "Description":
        """Its conditions and search with only the rows that run on this detector."""
        rows = self.rows_for(detector)
        if self.reference and self.reference not in rows:
            raise UserError(f"{self.path}: {unknown_name('reference row', self.reference, rows)}")

        def narrowed(condition: Condition) -> Condition:
            return replace(condition, methods=[row for row in condition.methods if row in rows])

        conditions = list(map(narrowed, self.conditions))
        if not any(condition.methods for condition in conditions):
            raise UserError(f"{self.path}: no row runs on {detector}. Add it to a row's `detectors`.")
        search = self.search and replace(self.search, condition=narrowed(self.search.condition))
        return replace(self, conditions=conditions, search=search)


def read_description(name: str | Path) -> Description:
    """Read a description file, or a shipped one by its name."""
    path = find_config(name, SHIPPED / "benchmarks")
    content = read_yaml(path, text_keys=("title", "series", "methods", "conditions", "reference"))
    with blaming(path):
        return _description(path, content)


@contextmanager
def blaming(where: object) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(f"{where}: {error}") from error


def beside(folder: Path, name: str) -> str:
    """A description's files are first looked for in its own folder."""
    return str(folder / name) if (folder / name).is_file() else name


def _description(path: Path, content: Any) -> Description:
    optional = ["title", "detectors", "folders", "overrides", "seeds", "search", "video", "reference"]
    entries = _entries("the description", content, ["methods", "conditions"], [*optional, *_DETECTOR_KEYS])
    methods = _methods(entries["methods"])
    inherited = {
        "detector": _detector("the description", entries, path.parent),
        "methods": list(methods),
        "seeds": entries.get("seeds", [0]),
    }
    conditions = [
        _condition(label, value, inherited, path.parent)
        for label, value in _labelled("conditions", entries["conditions"]).items()
    ]
    search = _search(entries["search"], inherited, path.parent) if "search" in entries else None
    detectors = _detectors(entries["detectors"], path.parent) if "detectors" in entries else {}
    if detectors and any(each.detector for each in conditions + ([search.condition] if search else [])):
        raise UserError("with `detectors`, give `config` or `model` only inside each detector.")
    row_detectors = {
        label: _among(f"method '{label}'", "detector", row.pop("detectors"), detectors)
        for label, row in methods.items()
        if "detectors" in row
    }
    folders = {name: str(place) for name, place in _mapping("folders", entries.get("folders", {})).items()}
    return Description(
        path=path,
        title=str(entries.get("title") or path.stem),
        overrides=_overrides("overrides", entries.get("overrides")),
        methods=methods,
        conditions=conditions,
        search=search,
        detectors=detectors,
        folders=Folders.described(folders, path.parent),
        row_detectors=row_detectors,
        is_video=_flag("video", entries.get("video", False)),
        reference=str(entries.get("reference") or ""),
    )


def _detectors(value: Any, folder: Path) -> dict[str, DetectorEntry]:
    if not _mapping("detectors", value):
        raise UserError("detectors is empty. Give at least one.")
    detectors = {}
    for label, item in value.items():
        where = f"detector '{label}'"
        entries = _entries(where, item, [], [*_DETECTOR_KEYS, "overrides"])
        detector = _detector(where, entries, folder)
        if detector is None:
            raise UserError(f"{where} lacks `config` or `model`. Add one.")
        overrides = _overrides(f"{where}: overrides", entries.get("overrides"))
        detectors[label] = replace(detector, overrides=overrides)
    return detectors


def _detector(where: str, entries: dict[str, Any], folder: Path) -> DetectorEntry | None:
    given = [key for key in _DETECTOR_KEYS if entries.get(key) is not None]
    if not given:
        return None
    key, name = given[0], entries[given[0]]
    if len(given) > 1:
        raise UserError(f"{where} has both `config` and `model`. Keep one.")
    if not isinstance(name, str):
        raise UserError(f"{where}: {key} must be a name or a path; it is {name!r}.")
    is_beside = key == "model" and (folder / name.rsplit(":", 1)[0]).exists()  # FILE:FUNCTION, or a folder
    return DetectorEntry(key, str(folder / name) if is_beside else beside(folder, name))


def _methods(value: Any) -> dict[str, Overrides]:
    methods = {}
    for label, row in _labelled("methods", value).items():
        overrides = {"TTA.METHOD": row} if isinstance(row, str) else _overrides(f"method '{label}'", row)
        methods[label] = {"TTA.METHOD": label} | overrides
    return methods


def _condition(label: str, value: Any, inherited: dict[str, Any], folder: Path) -> Condition:
    where = f"condition '{label}'"
    if isinstance(value, str | list):
        value = {"target": value}
    keys = ["target", *_DETECTOR_KEYS, "methods", "seeds", "overrides", "series", "severity", "control"]
    entries = inherited | _entries(where, value, [], keys)
    if ("series" in entries) != ("severity" in entries):
        raise UserError(f"{where} needs both `series` and `severity`, or neither.")
    targets = _listed(f"{where}: target", entries["target"]) if "target" in entries else []
    return Condition(
        label=label,
        detector=_detector(where, entries, folder) or inherited["detector"],
        methods=_among(where, "method", entries["methods"], inherited["methods"]),
        seeds=_seeds(entries["seeds"]),
        targets=list(map(str, targets)),
        overrides=_overrides(f"{where}: overrides", entries.get("overrides")),
        series=str(entries["series"]) if "series" in entries else None,
        severity=_number(f"{where}: severity", entries.get("severity", 0)),
        control=_flag(f"{where}: control", entries.get("control", False)),
    )


def _search(value: Any, inherited: dict[str, Any], folder: Path) -> Search:
    entries = _entries("search", value, ["condition", "rates", "methods"], [])
    rates = {_number("search: each rate", rate) for rate in _listed("search: rates", entries["rates"])}
    searched = {
        "methods": _among("search", "method", entries["methods"], inherited["methods"]),
        "seeds": _seeds(inherited["seeds"])[:1],
    }
    return Search(_condition("search", entries["condition"], inherited | searched, folder), sorted(rates))


def _among(where: str, kind: str, value: Any, known: Collection[str]) -> list[str]:
    labels = [str(label) for label in _listed(f"{where}: {kind}s", value)]
    for label in labels:
        if label not in known:
            raise UserError(f"{where}: {unknown_name(f'{kind} label', label, known)}")
    return [label for label in known if label in labels]


def _seeds(value: Any) -> list[int]:
    whole = isinstance(value, list) and all(type(seed) is int and seed >= 0 for seed in value)
    if not whole or not value or len(set(value)) < len(value):
        raise UserError(f"seeds must list different whole numbers from 0, as in [0, 1, 2]; it is {value!r}.")
    return value


def _entries(where: str, value: Any, required: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    entries = _mapping(where, value)
    for key in entries:
        if key not in (*required, *optional):
            raise UserError(f"{where}: {unknown_name('key', key, (*required, *optional))}")
    for key in required:
        if key not in entries:
            raise UserError(f"{where} lacks `{key}`. Add it.")
    return entries


def _labelled(where: str, value: Any) -> dict[str, Any]:
    """A mapping from labels, or a list of names that label themselves."""
    if isinstance(value, dict) and value:
        return _mapping(where, value)
    names = _listed(where, value)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise UserError(
            f"{where} must be a list of different names, or a mapping from labels; it is {value!r}."
        )
    return {name: name for name in names}


def _overrides(where: str, value: Any, prefix: str = "") -> Overrides:
    """Dotted keys, from dotted or nested ones."""
    overrides: Overrides = {}
    for key, item in _mapping(where, value or {}).items():
        nested = isinstance(item, dict)
        overrides |= _overrides(where, item, f"{prefix}{key}.") if nested else {prefix + key: item}
    return overrides


def _mapping(where: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise UserError(f"{where} must be a mapping, as in {{KEY: value}}; it is {value!r}.")
    return {str(key): item for key, item in value.items()}


def _listed(where: str, value: Any) -> list[Any]:
    if value in (None, "", [], {}):
        raise UserError(f"{where} is empty. Give at least one.")
    return value if isinstance(value, list) else [value]


def _flag(where: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise UserError(f"{where} must be true or false; it is {value!r}.")
    return value


def _number(where: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(value)):  # YAML reads 1e-3 as text
            return number
    raise UserError(f"{where} must be a number; it is {value!r}.")
