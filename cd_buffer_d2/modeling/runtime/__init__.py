"""Runs a model's network in ONNX Runtime on the CPU, wherever that gives PyTorch's outputs."""

from .session import open_session
from .stand_in import Part, Runtime, needs_pytorch

__all__ = ["Part", "Runtime", "needs_pytorch", "open_session"]
