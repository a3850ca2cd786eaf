"""The detector, the places in it where a method can attach, and the two buffers."""

from .backbones import build_cd_buffer_backbone, build_swin_fpn_backbone
from .image_sizes import ImageSizes
from .layout import BlockSite, Layout, NormSite
from .meta_arch import CDBufferMeta, ForwardPass

__all__ = [
    "BlockSite",
    "CDBufferMeta",
    "ForwardPass",
    "ImageSizes",
    "Layout",
    "NormSite",
    "build_cd_buffer_backbone",
    "build_swin_fpn_backbone",
]
