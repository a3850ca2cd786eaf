"""What tells one dataset from another."""

import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

from .dataset import Dataset


def described(source: Dataset) -> dict[str, Any]:
    """Identifies the images by name, content and pixel operations, so that the folder may move."""
    files = [Path(record["file_name"]) for record in source.records]
    images = [
        (file.name, file.is_file() and _sample_of(file), record.get("operations"))
        for file, record in zip(files, source.records, strict=True)
    ]
    return {"name": source.name, "images": len(images), "digest": json_digest(images)}


def _sample_of(file: Path) -> tuple[int, int]:
    """The size, and a checksum of the middle: reading whole datasets would take minutes."""
    size = file.stat().st_size
    with file.open("rb") as content:
        content.seek(size // 2)
        return size, zlib.crc32(content.read(4096))


def json_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
