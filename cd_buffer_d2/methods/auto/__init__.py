"""auto and its guard: a correction is used only while the detector favours it."""

from .guarded import GuardedMethod
from .method import Auto

__all__ = ["Auto", "GuardedMethod"]
