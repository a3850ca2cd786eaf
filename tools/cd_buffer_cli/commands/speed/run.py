"""`cd-buffer speed`: methods against plain inference, on batches or on a camera's single frames."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from tabulate import tabulate

from cd_buffer_d2.benchmark.timing import batches, camera
from cd_buffer_d2.benchmark.timing.clock import Timing, Work, time_in_turns
from cd_buffer_d2.benchmark.timing.stock import stock_model, stock_predictor
from cd_buffer_d2.config.loading import apply_overrides
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.prediction.predictor import AdaptivePredictor
from cd_buffer_d2.process import reuse_freed_memory, start_logging

from ...configuring import config_from

# Whole commands run with their defaults, and so take none of these.
_SHARED = "method opts weights classes source imgsz min_score iou max_det"
_FLAGS_OF_MODE = {
    "batches": f"steps floor no_memory {_SHARED}".split(),
    "--camera": f"camera frames onnx only {_SHARED}".split(),
    "--end-to-end": ["steps"],
}
_STOCK = "stock"  # the library alone
_NONE = "none TTA.PRECISION float32 TTA.FAST False"


def run(args: Namespace) -> None:
    start_logging(None)
    mode = "--end-to-end" if args.end_to_end else "--camera" if args.camera else "batches"
    for flag in (flag for flags in _FLAGS_OF_MODE.values() for flag in flags):
        if getattr(args, flag) and flag not in _FLAGS_OF_MODE[mode]:
            fault = "needs --camera" if mode == "batches" else f"does not go with {mode}"
            raise UserError(f"{'KEY VALUE' if flag == 'opts' else '--' + flag.replace('_', '-')} {fault}.")
    cfg = config_from(args)
    if not cfg.DATASETS.TEST:
        raise UserError("There are no frames to time on. Give --target, or set DATASETS.TEST.")
    (_time_commands if args.end_to_end else _time_camera if args.camera else _time_batches)(args, cfg)


def _time_commands(args: Namespace, cfg: CfgNode) -> None:
    if not cfg.MODEL.SPEC.endswith(".pt"):
        raise UserError("--end-to-end compares with Ultralytics. Give one of its .pt files as --model.")
    for video in cfg.DATASETS.TEST:
        with TemporaryDirectory() as folder:
            builders = camera.whole_commands(cfg.MODEL.SPEC, cfg.MODEL.DEVICE, folder)
            timings = time_in_turns(builders, [video] * (1 + (args.steps or 3)), "cpu")
        means = {name: np.mean(timing.seconds[1:]) for name, timing in timings.items()}
        rows = [
            {"command": name, "mean s": mean, "x stock": mean / means[_STOCK]} for name, mean in means.items()
        ]
        _print(cfg, f"{video}, start-up included, after a run that warms the caches", rows)


def _time_batches(args: Namespace, cfg: CfgNode) -> None:
    reuse_freed_memory()
    steps, configs = args.steps or 6, _configs(cfg, args.method or [resolved(cfg).TTA.METHOD])
    samples = batches.sample_batches(cfg, steps + 1)  # the first warms up
    builders = {_STOCK: partial(stock_model, cfg)}
    builders |= {label: partial(batches.method_contender, each) for label, each in configs.items()}
    if args.floor:
        builders["convolutions and heads alone"] = partial(batches.floor_contender, cfg, samples[0])
    seconds = {
        label: np.median(timing.seconds[1:]) / (configs[label].TTA.UPDATE_EVERY if label in configs else 1)
        for label, timing in time_in_turns(builders, samples, cfg.MODEL.DEVICE).items()
    }
    memory = {label: batches.peak_megabytes(each) for label, each in configs.items() if not args.no_memory}
    rows = [
        [label, cfg.TTA.BATCH_SIZE / time, time / seconds["none"], time / seconds[_STOCK], memory.get(label)]
        for label, time in seconds.items()
    ]
    height, width = samples[0][0]["image"].shape[1:]
    title = f"{width}x{height}, batch {cfg.TTA.BATCH_SIZE}, medians of {steps} steps"
    _print(cfg, title, rows, ["method", "images/s", "x none", "x stock", "peak MB"])


def _time_camera(args: Namespace, cfg: CfgNode) -> None:
    """With the memory allocator left as it is in a program that imports the predictor."""
    # Our model is built here, so that it is no part of the library's start-up.
    build_stock = partial(stock_predictor, cfg, build_source_model(cfg))
    builders: dict[str, Callable[[], Work]] = {_STOCK: build_stock}
    configs = _configs(cfg, args.method or []) | ({} if args.method else {cfg.TTA.METHOD or "default": cfg})
    if not args.only:
        builders["CLAHE before it"] = partial(camera.clahe_predictor, build_stock)
    elif "none" not in (args.method or [cfg.TTA.METHOD]):
        del configs["none"]
    if args.onnx:
        configs["ONNX Runtime, unadapted"] = _with_method(cfg, f"{_NONE} TTA.RUNTIME True")
    source = next(iter(cfg.DATASETS.TRAIN), None)
    builders |= {label: partial(AdaptivePredictor, each, source=source) for label, each in configs.items()}
    for target in cfg.DATASETS.TEST:
        frames = camera.frames_of(target, args.frames or 250)
        timings = time_in_turns(builders, frames, cfg.MODEL.DEVICE)
        rows = [_camera_row(label, timing, timings[_STOCK].seconds) for label, timing in timings.items()]
        _print(cfg, f"{len(frames)} frames of {target}, one at a time", rows)


def _camera_row(label: str, own: Timing, stock: list[float]) -> dict[str, Any]:
    """The mean includes one-off costs, such as an export, and the median leaves them out."""
    mean, (median, slow) = np.mean(own.seconds), np.percentile(own.seconds, [50, 99])
    times = {"first": own.seconds[0], "median": median, "mean": mean, "p99": slow}
    return {
        "method": label,
        "start-up s": own.start_up,
        **{f"{name} ms": 1000 * seconds for name, seconds in times.items()},
        "x stock": mean / np.mean(stock),
        "p99 x stock": slow / np.mean(stock),
        "median x stock": median / np.median(stock),
    }


def _print(cfg: CfgNode, title: str, rows: list[Any], headers: Sequence[str] = "keys") -> None:
    print(f"\n{cfg.MODEL.DEVICE}, {torch.get_num_threads()} threads, {title}\n")
    print(tabulate(rows, headers, "github", floatfmt=".2f", missingval="-"), flush=True)


def _configs(cfg: CfgNode, labels: Sequence[str]) -> dict[str, CfgNode]:
    return {"none": _with_method(cfg, _NONE)} | {label: _with_method(cfg, label) for label in labels}


def _with_method(cfg: CfgNode, label: str) -> CfgNode:
    cfg = cfg.clone()
    apply_overrides(cfg, ["TTA.METHOD", *shlex.split(label)])
    return resolved(cfg)
