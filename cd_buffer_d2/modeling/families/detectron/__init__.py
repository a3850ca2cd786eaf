"""Detectron2's own models."""

from .others import Detectron2Detector
from .rcnn import CDBufferMeta

__all__ = ["CDBufferMeta", "Detectron2Detector"]
