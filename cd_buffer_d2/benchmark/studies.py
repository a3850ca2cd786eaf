"""A report of runs that were made from Python or with `adapt`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from ..config.loading import changed, decisive_settings, load_config, seed_of
from ..errors import UserError, unknown_name
from ..storage.run_folder import differing_keys
from .cells import Cell
from .collecting import run_of
from .reporting.report import Column, Report, Run
from .reporting.scores import is_target

RunFolders = str | Path | Iterable[str | Path]


def write_report(
    runs: RunFolders | Mapping[str, RunFolders],
    output: str | Path,
    *,
    reference: str = "",
    title: str = "Study",
) -> str:
    """Write a benchmark's tables, plots and page into `output`, and return the main tables as text.

    Args:
        runs: the OUTPUT_DIRs of finished runs. A method is a row and DATASETS.TEST a column, and seeds are
            averaged. To tell apart two settings of one method, give the folders by row label.
        reference: the row that gains are measured from; by default the unadapted model's.
    """
    from .reporting.writing import write_reports  # Matplotlib is slow to import

    entries: dict[tuple[str, ...], dict[str, dict[int, Run]]] = defaultdict(lambda: defaultdict(dict))
    firsts: dict[tuple[tuple[str, ...], str], Cell] = {}
    unadapted = None
    for label, cell, run in _parts(runs if isinstance(runs, Mapping) else {"": runs}):
        targets, seed = tuple(cell.cfg.DATASETS.TEST), seed_of(cell.cfg)
        first, is_none = firsts.setdefault((targets, label), cell), run.rows[0]["method"] == "none"
        # The unadapted model is the same beside any method.
        free = (
            ("SEED", "TTA.", "DATASETS.TRAIN") if is_none else ("SEED", "TTA.COMPARE", "TTA.RECORD_BUFFERS")
        )
        settings = {key: x for key, x in decisive_settings(first.cfg).items() if not key.startswith(free)}
        if keys := differing_keys(settings, decisive_settings(cell.cfg)):
            raise UserError(
                f"{first.folder} and {cell.folder} differ in {keys}, so they cannot share the row '{label}'."
            )
        if (earlier := entries[targets][label].setdefault(seed, run)) is not run and not is_none:
            raise UserError(f"{earlier.folder} and {run.folder} are both {label} with seed {seed}. Keep one.")
        unadapted = unadapted or (label if is_none else None)
    labels = sorted(dict.fromkeys(label for _, label in firsts), key=lambda label: label != unadapted)
    if not labels:
        raise UserError("There is no run to report. Give the OUTPUT_DIR of at least one.")
    if reference and reference not in labels:
        raise unknown_name("reference row", reference, labels)
    columns, names = [], {targets: ", ".join(Path(spec).name for spec in targets) for targets in entries}
    for targets, by_label in entries.items():
        seeds = {x: [run for _, run in sorted(by_label[x].items())] for x in labels if x in by_label}
        columns.append(
            Column(names[targets] if len(set(names.values())) == len(names) else ", ".join(targets), seeds)
        )
    report = Report(title, labels, columns, unadapted=unadapted, reference=reference or unadapted)
    return write_reports([report], Path(output))


def _parts(runs: Mapping[str, RunFolders]) -> Iterator[tuple[str, Cell, Run]]:
    """Each folder's method under its label, and then the unadapted model that ran beside it."""
    for label, folders in runs.items():
        for folder in map(Path, [folders] if isinstance(folders, str | Path) else folders):
            if not (folder / "results.json").is_file():
                raise UserError(f"{folder} has no results.json. Give the OUTPUT_DIR of a finished run.")
            cfg = load_config(folder / "config.yaml", ["TTA.PLUGINS", ()])  # a report runs no method
            cell = Cell(str(folder), changed(cfg, {"OUTPUT_DIR": str(folder)}))
            rows, targets = cell.rows_so_far(), cfg.DATASETS.TEST
            if unscored := [row["spec"] for row in rows if row["AP50"] is None]:
                raise UserError(f"{folder} has no score, since {unscored[0]} has no labelled objects.")
            for index, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
                own = [row for row in rows if row["method"] == method]
                if sum(map(is_target, own)) < (len(set(targets)) if index else len(targets) * cfg.TTA.ROUNDS):
                    raise UserError(f"The run in {folder} is not finished. Resume it first.")
                yield method if index else str(label) or method, cell, replace(run_of(cell), rows=own)
