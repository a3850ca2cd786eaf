"""auto, the default method: several corrections, among which the guard chooses. docs/auto.md explains it."""

from .candidate import Candidate
from .method import Auto

__all__ = ["Auto", "Candidate"]
