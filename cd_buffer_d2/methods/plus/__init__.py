"""cd_buffer_plus, this project's extension. docs/plus.md explains it."""

from .method import CDBufferPlus

__all__ = ["CDBufferPlus"]
