"""Starts a command's processes."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.engine import launch
from detectron2.utils import comm
from torch.multiprocessing import ProcessExitedException

from cd_buffer_d2.errors import UserError
from cd_buffer_d2.process import reuse_freed_memory


def launch_processes(work: Callable[..., Any], args: Namespace, cfg: CfgNode, *arguments: Any) -> None:
    """Run `work(cfg, *arguments)` in each process that the arguments ask for."""
    if args.num_gpus * args.num_machines == 1:
        reuse_freed_memory()
        work(cfg, *arguments)
        return
    if args.num_machines > 1 and args.dist_url == "auto":
        raise UserError("Several machines need --dist-url tcp://HOST:PORT, the address of machine 0.")
    if cfg.MODEL.DEVICE == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # launch() picks gloo only where it finds no GPU
    elif args.num_gpus > torch.cuda.device_count():
        raise UserError(f"--num-gpus is {args.num_gpus}, but PyTorch finds {torch.cuda.device_count()}.")
    try:
        launch(
            _process,
            args.num_gpus,
            args.num_machines,
            args.machine_rank,
            args.dist_url,
            (work, cfg, arguments),
        )
    except ProcessExitedException as error:
        raise UserError(f"Stopped: {error}.") from error


def _process(work: Callable[..., Any], cfg: CfgNode, arguments: tuple[Any, ...]) -> None:
    reuse_freed_memory()
    torch.set_num_threads(max(1, torch.get_num_threads() // comm.get_local_size()))
    try:
        work(cfg, *arguments)
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    torch.distributed.destroy_process_group()
