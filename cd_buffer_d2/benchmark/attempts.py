"""One attempt at one cell, under a lock that dies with its process."""

import gc
import logging
from collections.abc import Callable

from filelock import FileLock, Timeout

from ..engine.tta_trainer import TTATrainer
from ..errors import UserError
from ..process import is_ours, start_logging
from .cells import Cell

logger = logging.getLogger(__name__)


def attempt(cell: Cell, build_trainer: Callable[..., TTATrainer] = TTATrainer) -> bool:
    """Run or resume the cell and record how it ended. False if another process is running it."""
    cell.folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(cell.folder / ".lock").acquire(blocking=False)
    except Timeout:
        return False
    with lock:
        if not cell.finished:
            _run(cell, build_trainer)
            gc.collect()  # hooks tie a model into cycles, and a full GPU does not prompt the collector
    return True


def _run(cell: Cell, build_trainer: Callable[..., TTATrainer]) -> None:
    cell.record(finished=False)  # clears an earlier error
    start_logging(cell.folder, lambda record: is_ours(record) and record.levelno >= logging.WARNING)
    try:
        build_trainer(cell.cfg, resume=True).train()
    except Exception as error:  # whatever it is, the other cells go on
        logger.exception("The cell failed.")
        cell.record(finished=False, error=str(error) if isinstance(error, UserError) else repr(error))
    else:
        cell.record(finished=True)
    finally:
        start_logging(None)
