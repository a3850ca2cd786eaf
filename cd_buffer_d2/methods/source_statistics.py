"""Source statistics: measured on demand, cached in one file, and checked against the model."""

import dataclasses
import logging
import os
import shlex
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, Instances
from detectron2.utils import comm
from torch import Tensor
from tqdm import tqdm

from ..config.model import is_module
from ..data import Dataset, load_dataset, match_classes
from ..data.configured import batch_loader, class_names, own_share, split_into_batches, stream_mapper
from ..data.dataset import objects_of
from ..data.identity import described, json_digest
from ..distributed import all_agree
from ..errors import UserError
from ..modeling import Detector
from ..modeling.building import fingerprint
from ..statistics.probes import Probe, SourceStatistics
from ..storage.files import cache_folder
from ..storage.formats import STATISTICS
from ..storage.run_folder import differing_keys
from ..storage.tensor_files import prefixed, under
from .registry import METHOD_REGISTRY, required_probes

logger = logging.getLogger(__name__)

# Probes hold every layer's input, so large images are measured a few at a time.
_PIXELS_PER_PASS = 2_000_000
_USUAL_PIXELS = 1_000_000  # of an image whose size the config leaves to the model


def load_source(cfg: CfgNode) -> Dataset | None:
    """The images of DATASETS.TRAIN, thinned to TTA.SOURCE_IMAGES."""
    if not cfg.DATASETS.TRAIN:
        return None
    try:
        datasets = [load_dataset(spec) for spec in cfg.DATASETS.TRAIN]
    except UserError as error:
        raise UserError(
            f"{error}\nThat is the source set. Give other clear images with --source; "
            'or, if TTA.STATS has their statistics, none: DATASETS.TRAIN "()".'
        ) from error
    if len(datasets) > 1:
        names = class_names(cfg, datasets[0], datasets)
        datasets = [match_classes(dataset, names, cfg.DATASETS.CLASS_MAP) for dataset in datasets]
    records = [record for dataset in datasets for record in dataset.records]
    if 0 < cfg.TTA.SOURCE_IMAGES < len(records):
        records = [records[i] for i in np.linspace(0, len(records) - 1, cfg.TTA.SOURCE_IMAGES).astype(int)]
    return dataclasses.replace(datasets[0], records=records)


def statistics_for(
    cfg: CfgNode,
    model: Detector,
    source: Dataset | None,
    replace: bool = False,
    also: Sequence[type[Probe]] = (),
) -> SourceStatistics:
    """What TTA.METHOD needs, and `also`. Whatever the file lacks is measured on `source` and added."""
    method = METHOD_REGISTRY.get(cfg.TTA.METHOD)
    probes = list(dict.fromkeys([*required_probes(cfg, model), *also]))
    if not probes or (source is None and not cfg.TTA.STATS and method.source_optional):
        return {}
    if source is None and not cfg.TTA.STATS:
        raise UserError(f"{method.name} needs clear images. Give --source, or their statistics in TTA.STATS.")

    header: dict[str, Any] = {
        "fingerprint": fingerprint(cfg, model),
        "source": described(source) if source else {},
        "probes": {},
    }
    path = Path(cfg.TTA.STATS or _cache_path(header, model))
    tensors: dict[str, Tensor] = {}
    if (os.path.exists(path) and not replace) or source is None:
        tensors, header = _open(path, header, _mend(cfg, path))
        _say_once(f"Source statistics of {header['source']['name']} from {path}")

    labelled = _labelled(cfg, source) if source and any(probe.needs_labels for probe in probes) else None
    # Each probe's entry tells which labels it saw, so that other labels are measured afresh.
    wanted = {probe: _labels_digest(labelled) if probe.needs_labels and labelled else "" for probe in probes}
    missing = [
        probe
        for probe, labels in wanted.items()
        if probe.name not in header["probes"] or (labels and header["probes"][probe.name] != labels)
    ]
    # This also keeps the file from being replaced while another process is still opening it.
    if not all_agree(len(missing)):
        raise UserError(f"Not every machine sees {path}. Name a file on a shared disk in TTA.STATS.")
    if missing:
        if source is None:
            raise UserError(
                f"{path} lacks the statistics that {method.name} needs. Give --source to add them."
            )
        for name, results in measure(cfg, model, labelled or source, missing).items():
            tensors |= prefixed(name, results)
        header["probes"] |= {probe.name: wanted[probe] for probe in missing}
        if comm.is_main_process():
            _save(path, tensors, header, is_cache=not cfg.TTA.STATS)
    return {probe.name: under(probe.name, tensors) for probe in probes}


@torch.no_grad()
def measure(
    cfg: CfgNode, model: Detector, source: Dataset, probe_classes: Sequence[type[Probe]]
) -> SourceStatistics:
    """One pass of the unadapted model over the source set."""
    probes = [probe_class(model) for probe_class in probe_classes]
    fitting = _PIXELS_PER_PASS // (cfg.INPUT.MIN_SIZE_TEST * cfg.INPUT.MAX_SIZE_TEST or _USUAL_PIXELS)
    batch_size = min(cfg.TTA.BATCH_SIZE, max(fitting, 1) * comm.get_world_size())
    batches = split_into_batches(range(len(source.records)), batch_size if model.takes_batches else 1)
    loader = batch_loader(cfg, source, batches, stream_mapper(cfg))
    measured = 0
    try:
        progress = tqdm(batches, "source statistics", disable=not comm.is_main_process())
        for batch, inputs in zip(progress, loader, strict=True):
            usable = [pair for pair in zip(own_share(batch), inputs, strict=True) if _is_usable(pair[1])]
            inputs = [entry for _, entry in usable]
            sizes = model.sizes_of(inputs)
            if not sizes.count:
                continue
            for probe in probes:
                probe.sizes = sizes
            result = model.run(inputs, sizes)
            for probe in probes:
                wanted = usable if probe.needs_labels else []
                probe.update(
                    result, [_labels(source.records[i], entry).to(model.device) for i, entry in wanted]
                )
            measured += sizes.count
    finally:
        for hook in (hook for probe in probes for hook in probe.hooks):
            hook.remove()
    if measured < 2:
        raise UserError(f"The source set {source.name} has {measured} usable images. Give at least 2.")
    # Laid out as a file's are, so that a later run which reads them rounds alike.
    return {
        probe.name: {key: value.cpu().contiguous() for key, value in probe.results().items()}
        for probe in probes
    }


def _save(path: Path, tensors: dict[str, Tensor], header: dict[str, Any], is_cache: bool) -> None:
    try:
        STATISTICS.save(path, tensors, {key: header[key] for key in ("fingerprint", "source", "probes")})
        logger.info("Source statistics of %s saved in %s", header["source"]["name"], path)
    except OSError as error:
        if not is_cache:
            raise
        logger.warning(
            "The source statistics cannot be cached (%s), so the next run measures them again.", error
        )


@cache
def _say_once(message: str) -> None:
    logger.info(message)


def _is_usable(entry: dict[str, Any]) -> bool:
    if not entry.get("informative"):
        logger.warning(
            "Left out of the statistics: %s", entry.get("error", f"{entry['file_name']} is blank or tiny.")
        )
    return entry.get("informative", False)


def _open(path: Path, current: dict[str, Any], mend: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors, header = STATISTICS.load(path, mend)
    if keys := differing_keys(header["fingerprint"], current["fingerprint"]):
        raise UserError(f"The source statistics in {path} were measured with other {keys}. {mend}")
    if current["source"] and current["source"]["digest"] != header["source"]["digest"]:
        raise UserError(
            f"The source statistics in {path} are of other images ({header['source']['name']}, "
            f"{header['source']['images']} of them) than those of {current['source']['name']}. {mend}"
        )
    return tensors, header


def _mend(cfg: CfgNode, path: Path) -> str:
    source = cfg.DATASETS.TRAIN[0] if cfg.DATASETS.TRAIN else "CLEAR_IMAGES"
    model = ["--model", cfg.MODEL.SPEC or "MODEL"] if is_module(cfg) else ["--config-file", "CONFIG"]
    weights = ["MODEL.WEIGHTS", cfg.MODEL.WEIGHTS] if cfg.MODEL.WEIGHTS else []
    overrides = [*weights, "TTA.METHOD", cfg.TTA.METHOD, "TTA.STATS", str(path)]
    command = shlex.join(["cd-buffer", "stats", "--replace", *model, "--source", source, *overrides])
    return f"Measure them again with `{command}` and your other overrides, or name a new file in TTA.STATS."


def _labelled(cfg: CfgNode, source: Dataset) -> Dataset:
    if not source.labelled:
        raise UserError(
            f"{cfg.TTA.METHOD} needs source labels, and {source.name} has none. Give a labelled --source."
        )
    if len(cfg.DATASETS.TRAIN) > 1:  # joining them has matched them
        return source
    return match_classes(source, class_names(cfg, source), cfg.DATASETS.CLASS_MAP)


def _labels(record: dict[str, Any], entry: dict[str, Any]) -> Instances:
    objects = objects_of(record)
    height, width = entry["image"].shape[1:]
    boxes = Boxes(torch.tensor([annotation["bbox"] for annotation in objects]).reshape(-1, 4))
    boxes.scale(width / entry["width"], height / entry["height"])
    classes = torch.tensor([annotation["category_id"] for annotation in objects], dtype=torch.long)
    return Instances((height, width), gt_boxes=boxes, gt_classes=classes)


def _labels_digest(source: Dataset) -> str:
    return json_digest([record["annotations"] for record in source.records])


def _cache_path(header: dict[str, Any], model: Detector) -> Path:
    limits = vars(model.limits) | {"min_score": model.cut}  # they choose the RoIs
    digest = json_digest([header["fingerprint"], header["source"]["digest"], limits])
    return cache_folder() / f"{digest[:24]}.safetensors"
