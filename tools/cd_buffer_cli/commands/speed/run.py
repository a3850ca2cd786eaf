"""`cd-buffer speed`: methods against plain inference, on batches or on a camera's single frames."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial

import torch
from detectron2.config import CfgNode
from tabulate import tabulate

from cd_buffer_d2.benchmark.timing import batches, camera
from cd_buffer_d2.benchmark.timing.stock import StockPredictor, stock_predictor
from cd_buffer_d2.config.loading import apply_overrides
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.process import reuse_freed_memory, start_logging

from ...configuring import config_from

_STOCK = "stock"  # the library alone
_NONE = "none TTA.PRECISION float32 TTA.FAST False"


def run(args: Namespace) -> None:
    start_logging(None)
    for flag in ("steps", "floor", "no_memory") if args.camera else ("frames", "onnx", "only"):
        if getattr(args, flag):
            raise UserError(
                f"--{flag.replace('_', '-')} {'does not go with' if args.camera else 'needs'} --camera."
            )
    cfg = config_from(args)
    if not cfg.DATASETS.TEST:
        raise UserError("There are no frames to time on. Give --target, or set DATASETS.TEST.")
    (_time_camera if args.camera else _time_batches)(args, cfg)


def _time_batches(args: Namespace, cfg: CfgNode) -> None:
    reuse_freed_memory()
    stock, steps = _STOCK, args.steps or 6
    configs = _configs(cfg, args.method or [resolved(cfg).TTA.METHOD])
    samples = batches.sample_batches(cfg, steps + 1)

    contenders = {stock: batches.stock_contender(cfg)}
    contenders |= {label: batches.method_contender(each) for label, each in configs.items()}
    if args.floor:
        contenders["convolutions and heads alone"] = batches.floor_contender(cfg, samples[0])
    seconds = batches.median_seconds(contenders, samples, cfg.MODEL.DEVICE)
    del contenders
    memory = (
        {} if args.no_memory else {label: batches.peak_megabytes(each) for label, each in configs.items()}
    )

    rows = [
        [label, cfg.TTA.BATCH_SIZE / time, time / seconds["none"], time / seconds[stock], memory.get(label)]
        for label, time in seconds.items()
    ]
    height, width = samples[0][0]["image"].shape[1:]
    _print_title(cfg, f"{width}x{height}, batch {cfg.TTA.BATCH_SIZE}, medians of {steps} steps")
    headers = ["method", "images/s", "x none", "x stock", "peak MB"]
    print(tabulate(rows, headers, "github", floatfmt=("", ".2f", ".2f", ".2f", ".0f"), missingval="-"))


def _time_camera(args: Namespace, cfg: CfgNode) -> None:
    """With the memory allocator left as it is in a program that imports the predictor."""
    stock = _STOCK
    builders: dict[str, Callable[[], StockPredictor]] = {stock: partial(stock_predictor, cfg)}
    configs = _configs(cfg, args.method or []) | ({} if args.method else {cfg.TTA.METHOD or "default": cfg})
    if not args.only:
        builders["CLAHE before it"] = partial(camera.clahe_predictor, cfg)
    elif "none" not in (args.method or [cfg.TTA.METHOD]):
        del configs["none"]
    if args.onnx:
        configs["ONNX Runtime, unadapted"] = _with_method(cfg, f"{_NONE} TTA.RUNTIME True")
    builders |= {label: partial(camera.adaptive_predictor, each) for label, each in configs.items()}
    for target in cfg.DATASETS.TEST:
        frames = camera.frames_of(target, args.frames or 250)
        timings = camera.time_stream(builders, frames, cfg.MODEL.DEVICE)
        rows = [_camera_row(label, timing, timings[stock]) for label, timing in timings.items()]
        _print_title(cfg, f"{len(frames)} frames of {target}, one at a time")
        print(tabulate(rows, "keys", "github", floatfmt=("", *[".1f"] * 5, *[".2f"] * 3)), flush=True)


def _camera_row(label: str, own: camera.Timing, stock: camera.Timing) -> dict[str, str | float]:
    """The mean includes one-off costs, such as an export, and the median leaves them out."""
    median, slow = own.percentile(50), own.percentile(99)
    times = {"first": own.seconds[0], "median": median, "mean": own.mean, "p99": slow}
    return {
        "method": label,
        "start-up s": own.start_up,
        **{f"{name} ms": 1000 * seconds for name, seconds in times.items()},
        "x stock": own.mean / stock.mean,
        "p99 x stock": slow / stock.mean,
        "median x stock": median / stock.percentile(50),
    }


def _print_title(cfg: CfgNode, what: str) -> None:
    print(f"\n{cfg.MODEL.DEVICE}, {torch.get_num_threads()} threads, {what}\n")


def _configs(cfg: CfgNode, labels: Sequence[str]) -> dict[str, CfgNode]:
    return {"none": _with_method(cfg, _NONE)} | {label: _with_method(cfg, label) for label in labels}


def _with_method(cfg: CfgNode, label: str) -> CfgNode:
    cfg = cfg.clone()
    apply_overrides(cfg, ["TTA.METHOD", *shlex.split(label)])
    return resolved(cfg)
