"""Feature statistics: of a batch, of the source set, and the distances between the two.

The names here are public, for methods of your own.
"""

from .box_head import BoxHeadTap
from .moments import channel_moments
from .probes import NormInputs, Probe
from .source_maps import SourceMaps

__all__ = ["BoxHeadTap", "NormInputs", "Probe", "SourceMaps", "channel_moments"]
