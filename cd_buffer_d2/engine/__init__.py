"""The two trainers, and their hooks."""

from .adaptive_model import build_adaptive_model
from .inspecting import inspect_buffers
from .source.trainer import SourceTrainer
from .tta_trainer import TTATrainer

__all__ = ["SourceTrainer", "TTATrainer", "build_adaptive_model", "inspect_buffers"]
