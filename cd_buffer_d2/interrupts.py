"""Lets a loop finish its step, and save, after Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from detectron2.utils import comm


@contextmanager
def deferred_interrupt(interrupted: threading.Event) -> Iterator[None]:
    """Inside the block, Ctrl-C, SIGTERM or SIGHUP sets the event. A second Ctrl-C stops at once."""
    earlier = {number: signal.getsignal(number) for number in _signals()}

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        interrupted.set()
        # Terminals and schedulers send theirs twice, and a launcher's exit sends a second SIGINT of its own.
        if number == signal.SIGINT and comm.get_world_size() == 1:
            restore()

    for number in earlier:
        signal.signal(number, note)
    try:
        yield
    finally:
        restore()


def _signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():  # signals reach no other thread
        return []
    hang_up = getattr(signal, "SIGHUP", None)  # Windows has none, and `nohup` asks to ignore it
    heeded = [hang_up] if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN else []
    return [signal.SIGINT, signal.SIGTERM, *heeded]
