"""Lets a loop finish its step, and save, after Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Inside the block, Ctrl-C sets the event instead of raising."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # signals never reach other threads
        yield interrupted
        return
    earlier = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, earlier)
