"""Follows objects from frame to frame. Detections go in, and come out with ids. It knows no model."""

from ..scene.continuity import Glimpse
from .follower import Followed, Follower
from .look_ahead import LookAhead

__all__ = ["Followed", "Follower", "Glimpse", "LookAhead"]
