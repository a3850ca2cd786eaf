"""The wall clock of one call."""

import time
from collections.abc import Callable
from typing import Any

import torch


def seconds_of(work: Callable[[Any], object], given: Any, device: str) -> float:
    """Until `device` has finished what the call asked of it."""
    start = time.perf_counter()
    work(given)
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter() - start
