"""Readies a DataLoader's workers for a cluster: for its signals, and for its limit on open files."""

import multiprocessing
import os
import pickle
import signal
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from multiprocessing.util import Finalize
from typing import Any

from torch.utils.data import DataLoader

_SHARED_SAMPLES = 16  # in a batch. Each tensor in shared memory holds a file open, so more are sent as bytes.


def sturdy(loader: DataLoader, batch_size: int = 1) -> DataLoader:
    """Its workers outlive a signal to the whole job, so that their parent can finish its step and save."""
    if loader.num_workers:
        exiting = multiprocessing.RawValue("b")
        Finalize(None, setattr, (exiting, "value", 1), exitpriority=0)  # before the parent terminates them
        loader.worker_init_fn = partial(_start, loader.worker_init_fn, exiting)
        if batch_size > _SHARED_SAMPLES:
            loader.collate_fn = partial(_AsBytes, loader.collate_fn)
    return loader


def _start(earlier: Callable[[int], None] | None, exiting: Any, worker: int) -> None:
    for name in {"SIGINT", "SIGHUP"} & set(signal.Signals.__members__):
        signal.signal(signal.Signals[name], signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: exiting.value and os._exit(0))
    if earlier:
        earlier(worker)


@dataclass
class _AsBytes:
    """Arrives in the parent as the collated batch itself."""

    collate: Callable[[list[Any]], Any]
    samples: list[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(self.collate(self.samples)),)
