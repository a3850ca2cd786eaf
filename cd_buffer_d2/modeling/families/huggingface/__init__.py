"""Transformers' detectors. The library is imported only for them."""

from . import detector  # noqa: F401
