"""Careful file handling: a kill, a full disk or a second run leaves the last good file."""

import glob
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import UserError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same extension, which replaces `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{os.getpid()}-{_short_name(path)}")
    try:
        yield scratch
        sync(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def partial_files_of(path: Path) -> list[Path]:
    """What killed processes were writing for this file."""
    return list(path.parent.glob(f".partial-*-{glob.escape(_short_name(path))}"))


def _short_name(path: Path) -> str:
    """One that leaves room for prefixes, in the 255 bytes that a file's name may have."""
    name = os.fsencode(path.name)
    return path.name if len(name) <= 128 else hashlib.sha256(name).hexdigest() + path.suffix[:16]


def sync(path: Path) -> None:
    """Wait until what was written to the file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def remove_partial_files(folder: Path) -> None:
    """Delete what a killed process was writing; a half-saved state can take gigabytes."""
    for pattern in (".partial-*", ".tmp??????"):  # ours, and those that safetensors writes first
        for scratch in folder.glob(pattern):
            remove(scratch)


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def write_json(path: str | Path, content: Any, indent: int | None = None) -> None:
    write_text(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def require_empty(folder: str | Path, flag: str) -> Path:
    """A folder to write into without replacing anything."""
    folder = Path(folder)
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty. Give a new folder as {flag}.")
    return folder


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cd_buffer_d2")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
