"""Detectors of every family behind one interface, and the places in them where a method can attach."""

from .backbones import build_cd_buffer_backbone, build_swin_fpn_backbone
from .detector import Detector, ForwardPass, Inputs
from .families import MODEL_FAMILIES, CDBufferMeta, ModuleDetector
from .image_sizes import ImageSizes
from .layout import BlockSite, Layout, NormSite

__all__ = [
    "MODEL_FAMILIES",
    "BlockSite",
    "CDBufferMeta",
    "Detector",
    "ForwardPass",
    "ImageSizes",
    "Inputs",
    "Layout",
    "ModuleDetector",
    "NormSite",
    "build_cd_buffer_backbone",
    "build_swin_fpn_backbone",
]
