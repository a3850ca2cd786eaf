"""From a description to its cells: those of the learning-rate search, then those of the table."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from ..config.loading import apply_overrides, changed, default_config, listed_plugins, load_config
from ..data.configured import registered_classes
from ..errors import UserError, unknown_name
from ..methods.registry import resolved
from ..modeling.building import check_settings
from ..modeling.model_config import load_model_config
from .cells import Cell
from .description import Condition, Description, DetectorEntry, Overrides, beside, blaming
from .identity import folder_name

_SET_ELSEWHERE = {
    "SEED": "Use `seeds`.",
    "DATASETS.TEST": "Use `conditions`.",
    "OUTPUT_DIR": "Use --output.",
    "TTA.COMPARE": "Add the method `none`.",
    "TTA.METHOD": "Name it under `methods`.",
}


def plans_of(description: Description, output: Path, overrides: Sequence[Any] = ()) -> list["Plan"]:
    return [Plan(description, output, overrides, label) for label in description.detectors or [""]]


class Plan:
    """The cells of one detector. Making a plan checks every key, value and method.

    `overrides` are KEY VALUE pairs for every cell; `detector` is a label, if the description has `detectors`.
    """

    def __init__(
        self, description: Description, output: Path, overrides: Sequence[Any] = (), detector: str = ""
    ) -> None:
        description = description.narrowed_to(detector)
        self.description, self.output, self.overrides = description, output, overrides
        self.detector = detector
        search = description.search
        conditions = [*description.conditions, *([search.condition] if search else [])]
        self._configs: dict[str, CfgNode] = {}
        # A worker may get any cell first, so each cell loads the plugins of all.
        self._plugins = dict.fromkeys(
            beside(description.path.parent, plugin)
            for condition in conditions
            for method in condition.methods
            for plugin in self._config(method, condition).TTA.PLUGINS
        )
        # The table as described, by row and column label, before any rate is found.
        self.described = {
            (method, condition.label): self._cells(method, condition)
            for condition in description.conditions
            for method in condition.methods
        }
        # By row label and rate.
        self.searched: dict[str, dict[float, list[Cell]]] = {}
        if search:
            for row in search.condition.methods:
                self.searched[row] = {rate: self._cells(row, search.condition, rate) for rate in search.rates}
            self._check_search_is_held_out()

    def search_cells(self) -> list[Cell]:
        return [cell for by_rate in self.searched.values() for cells in by_rate.values() for cell in cells]

    def described_cells(self) -> list[Cell]:
        return [cell for cells in self.described.values() for cell in cells]

    def found_rate(self, method: str) -> float | None:
        """The best searched rate, the lowest of equals; None until all of them have a score."""
        by_rate = self.searched[method]
        if not all(cell.finished for cells in by_rate.values() for cell in cells):
            return None
        return max(by_rate, key=lambda rate: sum(cell.score() for cell in by_rate[rate]))

    def table(self) -> dict[tuple[str, str], list[Cell]]:
        """Each entry's cells, one per seed, condition by condition. A row that awaits its rate has none."""
        table, rates = dict(self.described), {method: self.found_rate(method) for method in self.searched}
        for condition in self.description.conditions:
            for method in rates.keys() & condition.methods:
                rate = rates[method]
                table[method, condition.label] = [] if rate is None else self._cells(method, condition, rate)
        return table

    def entries_among(self, labels: Collection[str]) -> list[tuple[str, str]]:
        """The entries that `labels` choose. Of detectors, rows or columns, naming none chooses all."""
        detectors, rows, columns = dimensions = (
            list(self.description.detectors) or [""],
            list(self.description.methods),
            [condition.label for condition in self.description.conditions],
        )
        known = {label for dimension in dimensions for label in dimension if label}
        if unknown := set(labels) - known:
            raise UserError(f"--only: {unknown_name('label', min(unknown), known)}")
        detectors, rows, columns = ([x for x in each if x in labels] or each for each in dimensions)
        return [
            (row, column)
            for row, column in self.described
            if self.detector in detectors and row in rows and column in columns
        ]

    def _title(self, method: str, condition: Condition) -> str:
        return " | ".join(filter(None, [self.detector, method, condition.label]))

    def _cells(self, method: str, condition: Condition, rate: float | None = None) -> list[Cell]:
        title = self._title(method, condition) + ("" if rate is None else f" | rate {rate:g}")
        cfg = self._config(method, condition)
        cfg.TTA.PLUGINS = tuple(self._plugins)
        if rate is not None:
            cfg.TTA.LR = rate
        with blaming(f"{self.description.path} ({title})"):
            return [self._cell(f"{title} | seed {seed}", cfg, seed) for seed in condition.seeds]

    def _config(self, method: str, condition: Condition) -> CfgNode:
        row = dict(self.description.methods[method])
        name = row.pop("TTA.METHOD")
        expand = self.description.folders.expand
        with blaming(f"{self.description.path} ({self._title(method, condition)})"):
            detector = self.description.detectors.get(self.detector) or condition.detector
            if detector is None:
                raise UserError("There is no detector. Give `config`, `model` or `detectors`.")
            described = self.description.overrides | detector.overrides | condition.overrides | row
            overrides = expand([*(item for pair in described.items() for item in pair), *self.overrides])
            for key in overrides[::2]:
                if key in _SET_ELSEWHERE:
                    raise UserError(f"{key} cannot be overridden in a benchmark. {_SET_ELSEWHERE[key]}")
            cfg = self._config_of(detector, dict(zip(overrides[::2], overrides[1::2], strict=False)))
            apply_overrides(cfg, overrides)
            cfg.DATASETS.TEST = tuple(expand(condition.targets) or cfg.DATASETS.TEST)
        cfg.TTA.METHOD, cfg.TTA.COMPARE = str(name), False
        return cfg

    def _config_of(self, detector: DetectorEntry, overrides: Overrides) -> CfgNode:
        """A copy of the detector's own config. Loading it may take the plugins and the weights."""
        needed = {key: value for key, value in overrides.items() if key in ("MODEL.WEIGHTS", "TTA.PLUGINS")}
        key = repr([detector.key, detector.name, needed])
        if key not in self._configs:
            self._configs[key] = self._load(detector, needed)
        return self._configs[key].clone()

    def _load(self, detector: DetectorEntry, needed: Overrides) -> CfgNode:
        name, is_model = self.description.folders.expand(detector.name), detector.key == "model"
        scratch = default_config()  # reads the plugins' names however they are spelled
        if "TTA.PLUGINS" in needed:
            apply_overrides(scratch, ["TTA.PLUGINS", needed["TTA.PLUGINS"]])
        elif not is_model:
            apply_overrides(scratch, ["TTA.PLUGINS", listed_plugins(name)])
        plugins = [beside(self.description.path.parent, plugin) for plugin in scratch.TTA.PLUGINS]
        load = load_model_config if is_model else load_config
        cfg = load(name, [item for pair in (needed | {"TTA.PLUGINS": plugins}).items() for item in pair])
        if self.detector and not cfg.MODEL.CLASS_NAMES:
            # A source set that all detectors share cannot name the classes of each.
            cfg.MODEL.CLASS_NAMES = registered_classes(cfg)
        return cfg

    def _cell(self, title: str, cfg: CfgNode, seed: int) -> Cell:
        if not cfg.DATASETS.TEST:
            raise UserError("There is nothing to adapt to. Give the condition a `target`.")
        check_settings(cfg)
        cfg = resolved(cfg, {"SEED": seed})
        return Cell(title, changed(cfg, {"OUTPUT_DIR": str(self.output / "cells" / folder_name(cfg))}))

    def _check_search_is_held_out(self) -> None:
        def datasets(cells: list[Cell]) -> set[str]:
            return {spec for cell in cells for spec in cell.cfg.DATASETS.TEST}

        if shared := datasets(self.search_cells()) & datasets(self.described_cells()):
            raise UserError(
                f"{self.description.path}: the search uses {min(shared)}, which the table also scores, "
                "so its labels would pick the rates. Search on another condition."
            )
