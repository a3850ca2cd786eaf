"""cd_buffer_plus as a correction, for weather that is the same from frame to frame."""

from ...methods.plus import CDBufferPlus
from ...methods.plus.clear_frames import ClearFrames
from ...modeling import Detector
from ...statistics.probes import SourceStatistics
from ..look import Look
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
