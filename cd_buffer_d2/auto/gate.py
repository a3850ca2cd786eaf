"""With clear images to compare with, tells clear weather from bad without running the model."""

from collections.abc import Mapping

import torch
from detectron2.utils import comm
from torch import Tensor

from ..methods.plus.frames import signature_and_structure
from ..methods.plus.tracker import WeatherTracker

SETTLED_FRAMES = 4  # fewer than this do not end bad weather
# With twice that many and a shift outside this range, it looks at one new frame in PERIOD.
BORDERLINE, PERIOD = (0.6, 1.6), 4


class Gate:
    def __init__(self, clear: Mapping[str, Tensor], window: int) -> None:
        self.tracker = WeatherTracker(clear, window)
        self.bad_weather = torch.tensor(False)
        self.passed = torch.tensor(0)

    @property
    def shift(self) -> float:
        return float(self.tracker.shift)

    def observe(self, images: list[Tensor]) -> None:
        """Take in a new frame (C, H, W), which one of the processes has."""
        self.passed += 1
        sure = self.tracker.count >= 2 * SETTLED_FRAMES and not BORDERLINE[0] < self.shift < BORDERLINE[1]
        if sure and self.passed < PERIOD:
            return
        self.passed.zero_()
        own = [torch.cat(signature_and_structure(image.cpu().float().expand(3, -1, -1))) for image in images]
        self.tracker.observe(torch.stack([summary for share in comm.all_gather(own) for summary in share]))
        if self.shift > 1 or self.tracker.count >= SETTLED_FRAMES:
            self.bad_weather.fill_(self.shift > 1)

    def memory(self) -> dict[str, Tensor]:
        return dict(self.tracker.named_buffers()) | {"bad_weather": self.bad_weather, "passed": self.passed}
