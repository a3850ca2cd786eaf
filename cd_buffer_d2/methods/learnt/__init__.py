"""What `learn` stores, and how a predictor uses it: only on frames like those that it was learnt on."""

from .conditions import LearntCondition, LearntState, sizing_of, with_weights
from .models import LearntModels

__all__ = ["LearntCondition", "LearntModels", "LearntState", "sizing_of", "with_weights"]
