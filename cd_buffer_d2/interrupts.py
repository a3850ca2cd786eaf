"""Lets a loop finish its step, and save, after Ctrl-C."""

import multiprocessing
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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


@contextmanager
def passing_on_termination() -> Iterator[None]:
    """For a launcher. A scheduler ends the job with it, so it stays until its children have saved."""

    def pass_on(*_: object) -> None:
        for process in multiprocessing.active_children():
            process.terminate()

    with ExitStack() as stack:
        if signal.SIGTERM in _signals():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, pass_on))
        yield


def _signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():  # signals reach no other thread
        return []
    hang_up = getattr(signal, "SIGHUP", None)  # Windows has none, and `nohup` asks to ignore it
    heeded = [hang_up] if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN else []
    return [signal.SIGINT, signal.SIGTERM, *heeded]
