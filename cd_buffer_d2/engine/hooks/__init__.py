"""The hooks of TTATrainer."""

from .checkpointing import Checkpointing
from .monitoring import MetricWriting, ProgressBar
from .scoring import Scoring

__all__ = ["Checkpointing", "MetricWriting", "ProgressBar", "Scoring"]
