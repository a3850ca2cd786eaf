"""Starts a command's processes, and reports for all of them why they stopped."""

import logging
import multiprocessing
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.engine import launch
from detectron2.utils import comm
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from cd_buffer_d2.config.loading import decisive_settings
from cd_buffer_d2.config.plugins import import_plugin
from cd_buffer_d2.distributed import gathered
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.interrupts import passing_on_termination
from cd_buffer_d2.process import reuse_freed_memory

# Keys that hold paths, which may differ between machines.
_PATHS = ("MODEL.WEIGHTS", "MODEL.SPEC", "MODEL.LAZY_CONFIG", "DATASETS.", "TTA.CLEAR_SET")


def launch_processes(work: Callable[..., Any], args: Namespace, cfg: CfgNode, *arguments: Any) -> None:
    """Run `work(cfg, *arguments)` in each process that the arguments ask for."""
    _check_flags(args, cfg)
    if args.num_gpus * args.num_machines == 1:
        _set_up(cfg)
        work(cfg, *arguments)
        return
    if cfg.MODEL.DEVICE == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # launch() picks gloo only where it finds no GPU
    # It announces each process that it stops after the first has failed.
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    causes = multiprocessing.get_context("spawn").SimpleQueue()
    place = args.num_gpus, args.num_machines, args.machine_rank, args.dist_url
    try:
        with passing_on_termination():
            launch(_process, *place, (work, cfg, arguments, causes))
    except (ProcessExitedException, ProcessRaisedException) as error:
        if not causes.empty():  # the first is the reason, and the other processes only lost their partner
            raise causes.get() from None
        if isinstance(error, ProcessExitedException):
            raise UserError(f"Stopped: {error}.") from error
        if failure := re.search(r"Dist(?:Network|Store)Error: (.*)", str(error)):
            raise UserError(
                f"The processes cannot meet at --dist-url {args.dist_url}: {failure[1]}"
            ) from error
        if args.num_machines > 1 and "gloo/transport" in str(error):
            raise UserError("Another machine has stopped, or cannot be reached. See its message.") from error
        raise


def _check_flags(args: Namespace, cfg: CfgNode) -> None:
    if "://" in cfg.OUTPUT_DIR:
        raise UserError(f"OUTPUT_DIR is {cfg.OUTPUT_DIR}, but only a local or mounted folder can be written.")
    if not 0 <= args.machine_rank < args.num_machines:
        raise UserError(
            f"--machine-rank is {args.machine_rank}, but --num-machines {args.num_machines} has the ranks "
            f"0 to {args.num_machines - 1}."
        )
    if args.num_gpus * args.num_machines == 1:
        return
    if args.num_machines > 1 and args.dist_url == "auto":
        raise UserError("Several machines need --dist-url tcp://HOST:PORT, the address of machine 0.")
    if not re.fullmatch(r"auto|tcp://.+:\d+(\?.*)?|(file|env)://.*", args.dist_url):
        raise UserError(f"--dist-url is '{args.dist_url}'. Write it as tcp://HOST:PORT.")
    if cfg.MODEL.DEVICE == "cpu":
        return
    if cfg.MODEL.DEVICE != "cuda" and (cfg.MODEL.DEVICE, args.num_gpus) != ("cuda:0", 1):
        raise UserError(
            f"MODEL.DEVICE is {cfg.MODEL.DEVICE}, but each process takes a device of its own. "
            "Use cpu or cuda, and choose among GPUs with CUDA_VISIBLE_DEVICES."
        )
    if args.num_gpus > torch.cuda.device_count():
        raise UserError(f"--num-gpus is {args.num_gpus}, but PyTorch finds {torch.cuda.device_count()}.")


def _set_up(cfg: CfgNode) -> None:
    reuse_freed_memory()
    torch.backends.cudnn.benchmark = cfg.CUDNN_BENCHMARK
    for plugin in cfg.TTA.PLUGINS:  # a new process has none of what they register
        import_plugin(plugin)


def _process(
    work: Callable[..., Any], cfg: CfgNode, arguments: tuple[Any, ...], causes: "SimpleQueue[BaseException]"
) -> None:
    torch.set_num_threads(max(1, torch.get_num_threads() // comm.get_local_size()))
    try:
        _set_up(cfg)
        _require_one_config(cfg)
        work(cfg, *arguments)
    except (UserError, OSError) as error:
        causes.put(UserError(str(error)))
        sys.exit(1)
    except (KeyboardInterrupt, torch.OutOfMemoryError) as error:
        causes.put(error)
        sys.exit(1)
    torch.distributed.destroy_process_group()


def _require_one_config(cfg: CfgNode) -> None:
    """Each machine has a command line of its own."""
    first, *others = gathered([decisive_settings(cfg)])
    for other in others:
        if keys := [key for key in first if other.get(key) != first[key] and not key.startswith(_PATHS)]:
            raise UserError(f"The machines differ in {', '.join(keys)}. Give each the same settings.")
