"""The families of detectors, one to a file. Importing one registers it."""

from . import huggingface, python_file, torchvision_zoo, yolo, yolo_onnx  # noqa: F401
from .detectron import Detectron2Detector
from .module import ModuleDetector
from .registry import MODEL_FAMILIES

__all__ = ["MODEL_FAMILIES", "Detectron2Detector", "ModuleDetector"]
