"""From a dataset spec to a dataset."""

import inspect
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from detectron2.data import DatasetCatalog, MetadataCatalog

from ..errors import UserError, unknown_name
from .addresses import refuse_address
from .builtin import BUILTINS, find_builtin
from .dataset import Dataset, Record
from .depth import MAP_KINDS, attach_maps
from .formats.catalog import read_registered
from .formats.detect import reader_for
from .frames import with_operations
from .spec import parse_spec

DatasetReader = Callable[..., Dataset]  # its keyword-only parameters are the options that it takes


def load_dataset(spec: str | Path) -> Dataset:
    """Load a built-in name, a name in Detectron2's DatasetCatalog or a path, with any `+key=value` options.

    For example `kitti_slim_val+fog=150`, or `labels/det_val.json+weather=rainy+limit=500`.
    """
    refuse_address(str(spec))
    parsed = parse_spec(str(spec), is_name=lambda name: _named_reader(name) is not None)
    settings = parsed.settings
    half, limit, repeat = settings.pop("half", None), settings.pop("limit", None), settings.pop("repeat", 1)
    skip = settings.pop("skip", 0)
    map_folders = {kind: settings.pop(kind) for kind in MAP_KINDS if kind in settings}
    if len(map_folders) > 1:
        raise UserError("Give either +depth or +disparity, not both.")

    name, reader = parsed.source, _named_reader(parsed.source)
    if reader is None:
        path = _existing_path(parsed.source)
        name = path.name if path.is_dir() else path.stem
        reader, settings = reader_for(path, settings)
    _check_options(parsed.source, reader, settings)
    dataset = _read(parsed.source, reader, settings)

    folder_name = re.sub(r"[^\w.+=,-]", "_", name + parsed.suffix)
    records = (_half(dataset, half) if half else dataset.records)[skip:][:limit]
    if skip and not records:
        raise UserError(f"+skip={skip} leaves no image of {dataset.name}. Skip fewer.")
    for kind, folder in map_folders.items():
        records = attach_maps(records, kind, folder, among=dataset.records)
    dataset = replace(dataset, name=folder_name, records=_repeated(records, repeat))
    return with_operations(dataset, parsed.operations)


def register_datasets(specs: Iterable[str] = BUILTINS) -> None:
    """Put them in Detectron2's catalogs. Reads no files for built-in ones, and leaves taken names alone."""
    for spec in specs:
        if spec not in DatasetCatalog:
            names = (find_builtin(spec.partition("+")[0]) or load_dataset(spec)).class_names
            DatasetCatalog.register(spec, partial(_own_records, spec))
            MetadataCatalog.get(spec).set(thing_classes=list(names), evaluator_type="coco")


def _read(source: str, reader: DatasetReader, settings: dict[str, Any]) -> Dataset:
    with suppress(MemoryError):  # leaving the handler frees what was read, and so makes room for the message
        return reader(**settings)
    raise UserError(
        f"There is not enough memory to load {source}. Labels can need ten times their size on disk. "
        "Split them into smaller files, or free some memory."
    )


def _half(dataset: Dataset, which: int) -> list[Record]:
    """In list order. Of an odd number of images, the second half has the one more."""
    middle = len(dataset.records) // 2
    if middle == 0:
        raise UserError(f"Dataset {dataset.name} has one image, and so no halves. Remove +half={which}.")
    return dataset.records[:middle] if which == 1 else dataset.records[middle:]


def _repeated(records: list[Record], times: int) -> list[Record]:
    """Like a video that stands still. Each copy is scored, and so needs an id of its own."""
    if times == 1:
        return records
    return [
        record | {"image_id": f"{record['image_id']}-{copy}"} for record in records for copy in range(times)
    ]


def _own_records(spec: str) -> list[Record]:
    return load_dataset(spec).records


def is_users(name: str) -> bool:
    """Whether somebody else has registered it in Detectron2's catalog."""
    return name in DatasetCatalog and getattr(DatasetCatalog[name], "func", None) is not _own_records


def _named_reader(name: str) -> DatasetReader | None:
    """A user's own registration wins over a built-in dataset of the same name."""
    if is_users(name):
        return partial(read_registered, name)
    builtin = find_builtin(name)
    return builtin.read if builtin else None


def _existing_path(source: str) -> Path:
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if source and os.path.exists(path):
        return path
    if os.sep in source or path.suffix[1:].isalpha():
        raise UserError(f"There is no file or folder {path}.")
    unknown = unknown_name("dataset", source, {*BUILTINS, *DatasetCatalog.list()})
    raise UserError(f"{unknown} Give a registered name, or the path of a label file or folder.")


def _check_options(source: str, reader: DatasetReader, settings: dict[str, Any]) -> None:
    accepted = inspect.signature(reader).parameters
    for key in settings:
        if key not in accepted:
            others = f" Its own options are: +{', +'.join(accepted)}." if accepted else ""
            raise UserError(f"+{key} does not apply to {source}. Remove it.{others}")
