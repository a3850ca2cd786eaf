"""Lets a loop finish its step, and save, after Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from detectron2.utils import comm


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Inside the block, Ctrl-C or SIGTERM sets the event. A second one acts as it did before."""
    interrupted = threading.Event()
    # Signals reach the main thread only.
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.getsignal(number) for number in signals}

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, handler)

    def note(*_: object) -> None:
        interrupted.set()
        if comm.get_world_size() == 1:  # otherwise the launcher's exit sends a second SIGINT of its own
            restore()

    for number in earlier:
        signal.signal(number, note)
    try:
        yield interrupted
    finally:
        restore()
