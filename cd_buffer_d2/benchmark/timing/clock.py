"""The wall clock of contenders that take turns."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

Work = Callable[[Any], object]
Builders = Mapping[str, Callable[[], Work]]


@dataclass
class Timing:
    start_up: float  # seconds to build the contender
    seconds: list[float]  # of each input, the first included


def time_in_turns(builders: Builders, inputs: Sequence[Any], device: str) -> dict[str, Timing]:
    """The contenders take turns on each input, so that a slow moment hits all."""
    contenders, timings = {}, {}
    for name, build in builders.items():
        start = time.perf_counter()
        contenders[name] = build()
        timings[name] = Timing(time.perf_counter() - start, [])
    # In a changing order: the first to meet a frame's size prepares kernels that the others then find.
    random = np.random.default_rng(0)
    for given in tqdm(inputs, desc="timing", leave=False, disable=None):
        for name in random.permutation(list(builders)):
            start = time.perf_counter()
            contenders[name](given)
            if device.startswith("cuda"):
                torch.cuda.synchronize(device)
            timings[name].seconds.append(time.perf_counter() - start)
    return timings
