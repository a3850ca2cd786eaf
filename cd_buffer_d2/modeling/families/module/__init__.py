"""Any module or callable with torchvision's calling convention."""

from . import python_file  # noqa: F401
from .detector import ModuleDetector

__all__ = ["ModuleDetector"]
