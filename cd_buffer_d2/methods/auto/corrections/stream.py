"""cd_buffer_plus as a correction, for weather that is the same from frame to frame."""

from ....modeling import Detector
from ....scene.look import Look
from ....statistics.probes import SourceStatistics
from ...plus import CDBufferPlus
from ...plus.clear_frames import ClearFrames
from .base import Correction


class SteadyWeather(Correction, CDBufferPlus):
    name = "stream"
    rounds_as_normalised = False

    @classmethod
    def fits(cls, model: Detector, source: SourceStatistics) -> bool:
        return ClearFrames.name in source

    def setup(self) -> None:
        super().setup()
        self.gated = False  # it sees few frames while on trial, and auto's gate has seen them all

    def suits(self, look: Look, steady: bool) -> bool:
        return steady
