"""What the pipeline asks of the step, of the guard and of auto alike."""

from dataclasses import dataclass
from typing import Any, Protocol

from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import Tensor

from ..modeling import Detector, Inputs
from ..statistics.probes import SourceStatistics
from .status import Status


@dataclass
class Progress:
    batches: int = 0
    updates: int = 0
    skipped: int = 0  # steps with no usable frame, or with a non-finite value
    paused_until: int = 0  # a value of `batches`
    last_level: float = 0.0  # the shift, or else the loss, at the latest update


class Adapter(Protocol):
    """A model that adapts as it detects. Every process must make the same calls, each with its own frames."""

    cfg: CfgNode  # with the method's defaults filled in
    model: Detector
    source: SourceStatistics
    metrics: dict[str, float]  # of the latest step

    @property
    def status(self) -> Status: ...

    @property
    def progress(self) -> Progress: ...

    def step(self, inputs: Inputs) -> list[Instances]:
        """Detect objects in this process's share of a batch, and adapt to the batch."""

    def predict(self, inputs: Inputs) -> list[Instances]:
        """Detect objects with the state frozen."""

    def set_min_score(self, value: float) -> None:
        """From now on, return the detections down to this score."""

    def source_model(self) -> Detector:
        """An independent copy of the model as it was found."""

    def detach(self) -> None:
        """Leave the model as it was found."""

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Everything that differs from a fresh start: tensors, and values fit for JSON."""

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None: ...
