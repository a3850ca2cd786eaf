"""What `learn` stores, and how a predictor uses it: only on frames like those that it was learnt on."""

from .conditions import LearntCondition, LearntState, with_weights
from .models import LearntModels

__all__ = ["LearntCondition", "LearntModels", "LearntState", "with_weights"]
