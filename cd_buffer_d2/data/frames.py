"""From a record to its pixels.

A record lists its pending "operations" as plain tuples, (name, *arguments), and remembers the
"stored_size" that its image has before them.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .dataset import Dataset, Extent, Record
from .depth import flat_street, read_depth
from .geometry import RESHAPINGS
from .images import UnreadableImage, read_image, size_of, size_text
from .scenes import draw_scene
from .weather import EFFECTS, Backdrop
from .weather.atmosphere import fog_from_transmittance

Operation = tuple[Any, ...]

TRANSMITTANCE = "transmittance"  # takes a file for each image, so it is no +option
_RENDERERS = {TRANSMITTANCE: fog_from_transmittance} | {
    name: effect.render for name, effect in EFFECTS.items()
}


def read_frame(record: Record, seed: int = 0) -> np.ndarray:
    """(H, W, 3) BGR uint8 with the record's operations applied. Raises UnreadableImage.

    The weather depends only on the image's id and on `seed`, not on the order of reading.
    """
    image, depth = _read_stored(record)
    digest = hashlib.sha256(ascii((seed, str(record["image_id"]))).encode()).digest()
    random = np.random.default_rng(int.from_bytes(digest, "big"))
    for name, *arguments in record.get("operations", ()):
        if name in RESHAPINGS:
            reshape = RESHAPINGS[name].pixels
            image = reshape(image, *arguments)
            depth = None if depth is None else reshape(depth, *arguments)
        else:
            frame = Backdrop(image, flat_street(size_of(image)) if depth is None else depth, random)
            image = _RENDERERS[name](frame, *arguments)
    return np.ascontiguousarray(image)


def with_operations(dataset: Dataset, operations: Iterable[Operation]) -> Dataset:
    records = dataset.records
    for operation in operations:
        records = [add_operation(record, operation) for record in records]
    return replace(dataset, records=records)


def add_operation(record: Record, operation: Operation) -> Record:
    """The record's size and boxes change now, and its pixels when it is read."""
    operations = (*record.get("operations", ()), operation)
    record = {**record, "stored_size": _stored_size(record), "operations": operations}
    name, *arguments = operation
    return RESHAPINGS[name].record(record, *arguments) if name in RESHAPINGS else record


def _stored_size(record: Record) -> Extent:
    return record.get("stored_size", (record["width"], record["height"]))


def _read_stored(record: Record) -> tuple[np.ndarray, np.ndarray | None]:
    """The image before any operation, and its true depth if that is known."""
    if "scene_seed" in record:
        return draw_scene(record["scene_seed"])
    image, size = read_image(record["file_name"]), _stored_size(record)
    if size_of(image) != size:
        raise UnreadableImage(
            f"{record['file_name']} is {size_text(size_of(image))}, but its labels are for "
            f"{size_text(size)}. Was it resized, or given an EXIF rotation, after labelling?"
        )
    if "depth_map" not in record:
        return image, None
    kind, path = record["depth_map"]
    return image, read_depth(kind, path, size)
