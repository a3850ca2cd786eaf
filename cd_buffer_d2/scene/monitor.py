"""All that the guard knows of the weather and the footage, without running the model."""

from collections.abc import Callable, Mapping
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from ..storage.tensor_files import prefixed
from .continuity import same_view
from .gate import Gate
from .look import GRID, Look

# Two thumbnails' distance, over the first one's own variation. Raising it takes fewer frames as evidence.
SAME_PICTURE = 0.4
# A still camera gives a new frame this often, and one in which something moves gives one at the second rate.
# Raising them saves passes, and slows verdicts.
STILL_PERIOD, MOVING_PERIOD = 12, 4
MOVED = 6  # grey levels by which some cell must change. Raising it takes more faint motion for noise.
VIDEO_FRAMES = 2  # that must continue one another. Raising it is slower to tell video from photographs.
# Of the logarithms of brightness, contrast and black: their spread before it is known, and at the least.
# Raising them overlooks more changes of weather, and reopens fewer verdicts for nothing.
USUAL_SPREAD, LEAST_SPREAD = 0.3, 0.15
STEADY_SPREAD = 0.25  # Raising it offers one correction for all frames to streams that vary more.
# The weather has changed when a running mean of the frames' deviations is four of its standard errors out.
DRIFT_RATE, DRIFT_LIMIT = 0.25, 1.5
MEMORY = 64  # new frames. Raising it takes a slow change, such as dusk, for another weather sooner.
SETTLED_FRAMES = 4  # fewer do not end bad weather. Raising it keeps corrections on offer for longer.
# With twice that many and a shift outside this range, the gate sees one new frame in the period. Raising
# the period saves time, and notices a slight change later.
BORDERLINE, GATE_PERIOD = (0.6, 1.6), 4


class Novelty(Enum):
    REPEAT = auto()  # the frame before it, but for noise
    SIMILAR = auto()  # something has moved, but it is too soon to count as more evidence
    NEW = auto()
    NEW_WEATHER = auto()


class WeatherMonitor:
    def __init__(self, clear: Mapping[str, Tensor] | None = None, window: int = 0) -> None:
        """With the statistics of `clear` images it also tells clear weather from bad."""
        self.latest_new, self.previous = np.zeros((2, *GRID), np.float32)  # thumbnails
        self.counts = np.zeros(2)  # new frames in this weather, and the wait since the latest
        self.levels = np.zeros((3, 3))  # the mean, the variance and the drift of each logarithm
        self.continued = np.zeros(())  # rises with each frame of a video, and falls with each photograph
        self.gate = Gate(clear, window) if clear else None
        self.bad_weather, self.passed_gate = torch.tensor(False), torch.tensor(0)

    def memory(self) -> dict[str, Tensor]:
        """Views of all that it remembers, by the names that stored states use."""
        arrays = {"last": self.latest_new, "counts": self.counts, "levels": self.levels}
        arrays |= {"previous": self.previous, "continued": self.continued}
        memory = {name: torch.from_numpy(array) for name, array in arrays.items()}
        if self.gate is not None:
            own = {"bad_weather": self.bad_weather, "passed": self.passed_gate}
            memory |= prefixed("gate", dict(self.gate.named_buffers()) | own)
        return memory

    @property
    def steady(self) -> bool:
        """Whether brightness and contrast stay much the same from frame to frame."""
        return bool(self.levels[1, :2].max() < STEADY_SPREAD**2)

    @property
    def on_video(self) -> bool:
        return bool(self.continued >= VIDEO_FRAMES)

    @property
    def is_clear(self) -> bool:
        return self.gate is not None and not self.bad_weather

    @property
    def shift(self) -> float | None:
        return float(self.gate.shift) if self.gate is not None and self.gate.count else None

    def observe(self, look: Look) -> Novelty:
        """Call it once for each frame, in order."""
        picture = look.thumbnail
        moved = np.abs(picture - self.previous).max() > MOVED
        if moved:
            step = 1 if same_view(self.previous, picture) else -1
            self.continued[...] = np.clip(self.continued + step, 0, 2 * VIDEO_FRAMES)
        self.previous[:] = picture
        self.counts[1] += STILL_PERIOD / MOVING_PERIOD if moved and self.on_video else 1
        change = np.square(picture - self.latest_new).mean()
        if self.counts[1] < STILL_PERIOD and change <= SAME_PICTURE**2 * self.latest_new.var():
            return Novelty.SIMILAR if moved else Novelty.REPEAT
        self.latest_new[:], self.counts[1] = picture, 0
        if not self._changes_with(look):
            return Novelty.NEW
        if self.gate is not None:
            self.gate.restart()
        return Novelty.NEW_WEATHER

    def compare_with_clear(self, summaries: Callable[[], list[Tensor]]) -> None:
        """Take in a new frame. Its `summary_of` is asked for only if the gate is to see it."""
        if (gate := self.gate) is None:
            return
        self.passed_gate += 1
        sure = gate.count >= 2 * SETTLED_FRAMES and not BORDERLINE[0] < gate.shift < BORDERLINE[1]
        if sure and self.passed_gate < GATE_PERIOD:
            return
        self.passed_gate.zero_()
        gate.observe(torch.stack(summaries()))
        is_bad = gate.is_open(bool(self.bad_weather))
        if is_bad or gate.count >= SETTLED_FRAMES:
            self.bad_weather.fill_(is_bad)

    def _changes_with(self, look: Look) -> bool:
        mean, variance, drift = self.levels
        levels = np.log([look.brightness + 10, look.contrast + 3, look.black + 10])
        drift += DRIFT_RATE * ((levels - mean) / np.sqrt(variance + LEAST_SPREAD**2) - drift)
        changed = bool(self.counts[0] and np.abs(drift).max() > DRIFT_LIMIT)
        if changed or not self.counts[0]:
            mean[:], variance[:], drift[:], self.counts[0] = levels, USUAL_SPREAD**2, 0, 0
        self.counts[0] = count = min(self.counts[0] + 1, MEMORY)
        variance += ((levels - mean) ** 2 - variance) / (count + 1)
        mean += (levels - mean) / count
        return changed
