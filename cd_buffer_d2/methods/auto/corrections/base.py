"""What the guard needs to know of a correction that it may choose."""

from typing import ClassVar

from ....modeling import Detector
from ....scene.look import Look
from ....statistics.probes import SourceStatistics
from ...base import Method


class Correction(Method):
    """It changes no weight, so all corrections share the model's."""

    # On photographs a mild one is used unless it proves harmful. Otherwise each must prove a gain.
    mild: ClassVar[bool] = False

    @classmethod
    def fits(cls, model: Detector, source: SourceStatistics) -> bool:
        return True

    def suits(self, look: Look, steady: bool) -> bool:
        """Whether it has anything to offer for such a frame. `steady`: recent frames are lit alike."""
        return True
