"""Finding files in the folders that people really have."""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from ..errors import UserError


def datasets_root() -> Path:
    return Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).expanduser()


def list_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of the lower-case `suffixes`, with frame2 before frame10."""
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise UserError(f"Cannot list the folder {folder}: {error.strerror}.") from error
    wanted = [name for name in names if name[0] != "." and os.path.splitext(name)[1].lower() in suffixes]
    return [folder / name for name in sorted(wanted, key=natural_order)]


def files_by_stem(folder: Path, suffixes: Collection[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in list_files(folder, suffixes):
        if files.setdefault(path.stem, path) is not path:
            raise UserError(f"{files[path.stem]} and {path.name} claim the same name. Remove one.")
    return files


def natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)  # text and digits alternate
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def find_all(root: Path, patterns: Iterable[str]) -> list[Path]:
    """The visible matches of the glob `patterns`, in the patterns' order, ignoring letter case."""
    matches: list[Path] = []
    for pattern in patterns:
        any_case = re.sub("[a-zA-Z]", lambda letter: f"[{letter[0].lower()}{letter[0].upper()}]", pattern)
        matches += sorted(path for path in root.glob(any_case) if not _is_litter(path.relative_to(root)))
    return matches


def find(root: Path, patterns: Iterable[str]) -> Path | None:
    return next(iter(find_all(root, patterns)), None)


def require(root: Path, patterns: Iterable[str], what: str, tree: str) -> Path:
    """The first match, or an error that shows the expected `tree`."""
    if (path := find(root, patterns)) is None:
        raise missing_dataset(root, what, tree)
    return path


def missing_dataset(root: Path, what: str, tree: str) -> UserError:
    return UserError(
        f"Found no {what} under {root.absolute()}. Expected this tree:\n{tree}\n"
        "Built-in datasets are looked for under $DETECTRON2_DATASETS (default: ./datasets)."
    )


def _is_litter(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)
