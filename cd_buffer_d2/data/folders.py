"""Finding files in the folders that people really have."""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from ..errors import UserError

# Hidden files, and what macOS, Windows, Linux and Synology drives leave in folders.
_LITTER = (".", "__MACOSX", "$RECYCLE.BIN", "System Volume Information", "lost+found", "@eaDir")


def datasets_root() -> Path:
    return Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).expanduser()


def list_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of the lower-case `suffixes`, with frame2 before frame10."""
    return _listing(folder, suffixes)[0]


def walk_files(
    folder: Path, suffixes: Collection[str] | None, _above: frozenset[str] = frozenset()
) -> list[Path]:
    """As `list_files`, or with any ending, then each subfolder's. Links are followed, but not in a circle."""
    real = os.path.realpath(folder)
    if real in _above:
        return []
    files, subfolders = _listing(folder, suffixes)
    for subfolder in subfolders:
        files += walk_files(subfolder, suffixes, _above | {real})
    return files


def files_by_stem(folder: Path, suffixes: Collection[str], nested: bool = True) -> dict[str, Path]:
    """The files in `folder`, or `nested` in it, by their paths from it without the ending, such as fog/a."""
    files: dict[str, Path] = {}
    depth = len(folder.parts)
    for path in (walk_files if nested else list_files)(folder, suffixes):
        stem = "/".join((*path.parts[depth:-1], path.stem))
        if files.setdefault(stem, path) is not path:
            raise UserError(f"{files[stem]} and {path.name} claim the same name. Remove one.")
    return files


def _listing(folder: Path, suffixes: Collection[str] | None) -> tuple[list[Path], list[Path]]:
    """The visible files, and the subfolders."""

    def refuse(error: OSError) -> None:
        raise UserError(f"Cannot list the folder {folder}: {error.strerror}.") from error

    def visible(names: list[str]) -> list[Path]:
        return [folder / name for name in sorted(names, key=natural_order) if not name.startswith(_LITTER)]

    _, subfolders, names = next(os.walk(folder, onerror=refuse))
    if suffixes is not None:
        names = [name for name in names if os.path.splitext(name)[1].lower() in suffixes]
    return visible(names), visible(subfolders)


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
    return next((match for pattern in patterns for match in find_all(root, [pattern])), None)


def require(root: Path, patterns: Iterable[str], what: str, tree: str, holding: str | None = None) -> Path:
    """The first match, or an error that shows the expected `tree`.

    A dataset's archives unpack to folders of one name, so a match `holding` that pattern is preferred.
    """
    matches = find_all(root, patterns)
    if not matches:
        raise missing_dataset(root, what, tree)
    return next((path for path in matches if holding and find(path, [holding])), matches[0])


def missing_dataset(root: Path, what: str, tree: str) -> UserError:
    return UserError(
        f"Found no {what} under {root.absolute()}. Expected this tree:\n{tree}\n"
        "Built-in datasets are looked for under $DETECTRON2_DATASETS (default: ./datasets)."
    )


def _is_litter(path: Path) -> bool:
    return any(part.startswith(_LITTER) for part in path.parts)
