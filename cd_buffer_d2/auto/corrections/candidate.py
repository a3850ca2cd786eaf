"""What the guard needs to know of a correction that it may choose."""

from typing import ClassVar

from ...methods.base import Method
from ...modeling import Detector
from ...statistics.probes import SourceStatistics
from ..look import Look


class Candidate(Method):
    """It changes no weight, so all candidates share the model's."""

    # A mild one is used unless it proves harmful. The others must prove a gain.
    mild: ClassVar[bool] = False

    @classmethod
    def fits(cls, model: Detector, source: SourceStatistics) -> bool:
        return True

    def suits(self, look: Look, steady: bool) -> bool:
        """Whether it has anything to offer for such a frame. `steady`: recent frames are lit alike."""
        return True
