"""What a command sets up around a run: processes, logging, seeds and the record of versions."""

import ctypes
import logging
import platform
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import detectron2
from detectron2.config import CfgNode
from detectron2.utils import comm
from tqdm import tqdm

from .storage.files import write_json, write_text

_LOGGERS = ("cd_buffer_d2", "detectron2", "fvcore")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def reuse_freed_memory() -> None:
    """Stop glibc from handing each freed activation back to the kernel.

    Faulting those pages in again takes a third of a CPU step. This affects the whole process,
    so the commands call it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**30)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


class _AboveProgressBars(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), self.stream)
        self.flush()


def is_ours(record: logging.LogRecord) -> bool:
    return record.name.startswith("cd_buffer_d2")


def is_coco_table(record: logging.LogRecord) -> bool:
    return record.getMessage().startswith(("Evaluation results for bbox", "Per-category"))


def is_ours_or_a_report(record: logging.LogRecord) -> bool:
    """Also Detectron2's training progress, its solver's warnings and its evaluator's tables."""
    reporting = record.name.startswith(("detectron2.utils.events", "detectron2.solver"))
    return is_ours(record) or is_coco_table(record) or reporting


def start_logging(
    output_dir: str | Path | None, console: Callable[[logging.LogRecord], bool] = is_ours
) -> None:
    """Send everything to OUTPUT_DIR/log.txt, and to the terminal what `console` accepts."""
    handlers: list[logging.Handler] = [logging.NullHandler()]
    if comm.is_main_process():
        terminal = _AboveProgressBars(sys.stdout)
        terminal.addFilter(lambda record: console(record) and not record.exc_info)
        handlers.append(terminal)
        if output_dir is not None:
            Path(output_dir).mkdir(parents=True, exist_ok=True)
            handlers.append(logging.FileHandler(Path(output_dir, "log.txt"), encoding="utf-8"))
            handlers[-1].setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s %(message)s"))
    for name in _LOGGERS:
        logger = logging.getLogger(name)
        for old in logger.handlers:
            old.close()
        logger.handlers, logger.propagate = list(handlers), False
        logger.setLevel(logging.INFO)


def versions() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        "detectron2": detectron2.__version__,
        **{name: metadata.version(name) for name in ("torch", "torchvision", "numpy", "pycocotools")},
        "cd_buffer_d2": sys.modules["cd_buffer_d2"].__version__,
    }


def record_run(cfg: CfgNode) -> None:
    """Save the resolved config, the seed and the versions with the results."""
    if comm.is_main_process():
        write_text(Path(cfg.OUTPUT_DIR, "config.yaml"), cfg.dump())
        record = {"seed": cfg.SEED, "processes": comm.get_world_size(), "versions": versions()}
        write_json(Path(cfg.OUTPUT_DIR, "run.json"), record, indent=2)
