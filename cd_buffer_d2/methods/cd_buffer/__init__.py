"""CD-Buffer, the paper's method. docs/method.md leads from each equation to its function."""

from .layers import LayerMoments
from .method import CDBuffer, CDBufferLight

__all__ = ["CDBuffer", "CDBufferLight", "LayerMoments"]
