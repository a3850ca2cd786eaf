"""Ultralytics' models. The library is AGPL-3.0, and is imported only for them."""

from . import checkpoint, detector, exported  # noqa: F401
