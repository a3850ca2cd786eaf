"""The corrections among which auto chooses, from the mildest to the strongest."""

from .base import Correction
from .contrast import Contrast
from .early_norms import EarlyNorms
from .stream import SteadyWeather

__all__ = ["Contrast", "Correction", "EarlyNorms", "SteadyWeather"]
