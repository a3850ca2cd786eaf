"""The `cd-buffer` command.

It stands outside cd_buffer_d2 because importing that package loads PyTorch and Detectron2:
--help must answer at once, and install-detectron2 must work while Detectron2 is missing.
"""

import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import build_parser
from .commands import COMMANDS
from .install import MISSING, has_detectron2, install_detectron2

# Deprecations inside Detectron2 and its libraries, which a user cannot act on.
_NOISE = (
    "`torch.jit.script`",
    "torch.meshgrid",
    "Importing from timm",
    "`torch.cuda.amp",
    "`broadcast_buffers`",
)


def main(argv: Sequence[str] | None = None) -> None:
    args = build_parser().parse_args(argv)
    if args.command == "install-detectron2":
        install_detectron2()
        return
    if not has_detectron2():
        sys.exit(MISSING)
    _silence_library_noise()
    if "cd_buffer_d2" not in sys.modules:  # collections during its import, and at exit, only cost a second
        gc.disable()
        importlib.import_module("cd_buffer_d2")  # before PyTorch, for the package's `openmp`
        gc.freeze()
        gc.enable()
    import torch

    from cd_buffer_d2.errors import UserError

    batch = "SOLVER.IMS_PER_BATCH" if args.command == "train" else "TTA.BATCH_SIZE"
    smaller = f"Lower {batch} or the input size."
    try:
        importlib.import_module(f"{COMMANDS[args.command].__name__}.run").run(args)
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except torch.OutOfMemoryError:
        sys.exit(f"error: The GPU is out of memory. {smaller}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):
            raise
        sys.exit(f"error: There is not enough memory. {smaller}")
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".strip(), file=sys.stderr)
        sys.exit(130)


def _silence_library_noise() -> None:
    for start in _NOISE:
        warnings.filterwarnings("ignore", message=start)
    # Processes that a command starts read these two instead.
    filters = [f"ignore:{start}" for start in _NOISE] + os.environ.get("PYTHONWARNINGS", "").split(",")
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    os.environ.setdefault("TORCH_LOGS", "-torch.fx._symbolic_trace")
    logging.getLogger("torch.fx._symbolic_trace").addFilter(lambda record: record.levelno >= logging.ERROR)
