"""Adaptation methods, one to a file. Importing one registers it."""

from . import auto, baselines, cd_buffer, none, plus
from .base import Method
from .registry import METHOD_REGISTRY

__all__ = ["METHOD_REGISTRY", "Method", "auto", "baselines", "cd_buffer", "none", "plus"]
