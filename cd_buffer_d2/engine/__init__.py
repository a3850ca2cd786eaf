"""The two trainers, and their hooks."""

from .source.trainer import SourceTrainer
from .tta_trainer import TTATrainer

__all__ = ["SourceTrainer", "TTATrainer"]
