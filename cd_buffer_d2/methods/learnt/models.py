"""Gives each frame of a learnt condition to that condition's model."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from detectron2.config import CfgNode
from detectron2.structures import Instances

from ...modeling import Detector, Inputs
from ...scene.appearance import Appearance
from ..none import NoAdaptation
from ..status import Status
from ..step import OnlineDetector
from .conditions import LearntState, with_weights

logger = logging.getLogger(__name__)


class LearntModels:
    """They were trained on raw frames, so no method corrects or adapts on the frames that they take."""

    def __init__(self, cfg: CfgNode, source_model: Detector, state: LearntState) -> None:
        self.state = state
        self.status: Status | None = None  # of the latest frame, if a learnt model took it
        self._detectors = [
            OnlineDetector(cfg, with_weights(source_model, condition.weights), {}, NoAdaptation)
            for condition in state.conditions
        ]
        wanted = set(source_model.limits.classes or range(source_model.num_classes))
        for condition in state.conditions:
            if untaught := wanted - set(condition.classes):
                logger.warning(
                    "%d of the classes were not learnt from %s, and may be found less well on frames like "
                    "its. Give the --classes that it was learnt with.",
                    len(untaught),
                    condition.name,
                )

    def set_min_score(self, value: float) -> None:
        for detector in self._detectors:
            detector.set_min_score(value)

    def detect(
        self, frames: Sequence[np.ndarray], inputs: Inputs, otherwise: Callable[[Inputs], list[Instances]]
    ) -> list[Instances]:
        """`inputs` are the frames as the model takes them. Those of no condition go to `otherwise`."""
        choices, answers = list(map(self._condition_of, frames)), {}
        for choice in dict.fromkeys(choices):
            own = [entry for entry, other in zip(inputs, choices, strict=True) if other == choice]
            answers[choice] = iter(otherwise(own) if choice is None else self._detectors[choice].predict(own))
        latest = choices[-1]
        name = None if latest is None else self.state.conditions[latest].name
        self.status = None if name is None else Status(("learnt weights",), f"the frame is like {name}")
        return [next(answers[choice]) for choice in choices]

    def _condition_of(self, frame: np.ndarray) -> int | None:
        conditions, appearance = self.state.conditions, Appearance.of(frame)
        fitting = (n for n in reversed(range(len(conditions))) if appearance in conditions[n].appearances)
        return next(fitting, None)
