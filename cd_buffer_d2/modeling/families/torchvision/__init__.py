"""torchvision's detectors."""

from . import detector, zoo  # noqa: F401
