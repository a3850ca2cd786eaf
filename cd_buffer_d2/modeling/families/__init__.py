"""The families of detectors, one to a folder. Importing one registers it."""

from . import huggingface, torchvision, yolo  # noqa: F401
from .detectron import CDBufferMeta, Detectron2Detector
from .module import ModuleDetector
from .registry import MODEL_FAMILIES

__all__ = ["MODEL_FAMILIES", "CDBufferMeta", "Detectron2Detector", "ModuleDetector"]
