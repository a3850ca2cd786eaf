"""Says why, before the system kills a command that fills the memory."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SHARE = 0.75  # of the memory. Raising it spares more runs the warning, and lets more be killed before it.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_OWN_PAGES = Path("/proc/self/statm")


@contextmanager
def warning_of_full_memory(mend: str) -> Iterator[None]:
    """On Linux, which grants memory that it does not have, so that no allocation fails."""
    done = threading.Event()
    if _OWN_PAGES.exists():
        threading.Thread(target=_watch, args=(done, mend), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(done: threading.Event, mend: str) -> None:
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [file.read_text().strip() for file in map(Path, _CONTAINER_LIMITS) if file.exists()]
    total = min([page * os.sysconf("SC_PHYS_PAGES"), *map(int, filter(str.isdecimal, limits))])
    while page * int(_OWN_PAGES.read_text().split()[1]) < SHARE * total:
        if done.wait(0.2):
            return
    print(f"warning: The run fills most of the {total / 2**30:.0f} GiB of memory. {mend}", file=sys.stderr)
