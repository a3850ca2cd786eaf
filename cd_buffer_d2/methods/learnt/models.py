"""Gives each frame of a learnt condition to that condition's model."""

from collections.abc import Callable, Sequence

import numpy as np
from detectron2.config import CfgNode
from detectron2.structures import Instances

from ...config.loading import changed
from ...data.configured import stream_mapper
from ...modeling import Detector, Inputs
from ...scene.appearance import Appearance
from ..none import NoAdaptation
from ..status import Status
from ..step import OnlineDetector
from .conditions import LearntState, sizing_of, with_weights


class LearntModels:
    """They were trained on raw frames, so no method corrects or adapts on the frames that they take."""

    def __init__(self, cfg: CfgNode, source_model: Detector, state: LearntState) -> None:
        self.state = state
        self.status: Status | None = None  # of the latest frame, if a learnt model took it
        self._detectors, self._mappers = [], []
        for condition in state.conditions:  # each at the size that it was learnt at
            own = changed(cfg, {f"INPUT.{key}": value for key, value in condition.sizing.items()})
            model = with_weights(source_model, condition.weights)
            if own.INPUT.LONGER_SIDE:
                model.resize_to(own.INPUT.LONGER_SIDE)
            self._detectors.append(OnlineDetector(own, model, {}, NoAdaptation))
            self._mappers.append(None if sizing_of(own) == sizing_of(cfg) else stream_mapper(own))

    def set_min_score(self, value: float) -> None:
        for detector in self._detectors:
            detector.set_min_score(value)

    def detect(
        self, frames: Sequence[np.ndarray], inputs: Inputs, otherwise: Callable[[Inputs], list[Instances]]
    ) -> list[Instances]:
        """`inputs` are the frames as the model takes them. Those of no condition go to `otherwise`."""
        choices, answers = list(map(self._condition_of, frames)), {}
        for choice in dict.fromkeys(choices):
            mapper = None if choice is None else self._mappers[choice]
            own = [
                entry | {"image": mapper.prepare(frame)["image"]} if mapper else entry
                for frame, entry, other in zip(frames, inputs, choices, strict=True)
                if other == choice
            ]
            answers[choice] = iter(otherwise(own) if choice is None else self._detectors[choice].predict(own))
        latest = choices[-1]
        name = None if latest is None else self.state.conditions[latest].name
        self.status = None if name is None else Status(("learnt weights",), f"the frame is like {name}")
        return [next(answers[choice]) for choice in choices]

    def _condition_of(self, frame: np.ndarray) -> int | None:
        conditions, appearance = self.state.conditions, Appearance.of(frame)
        fitting = (n for n in reversed(range(len(conditions))) if appearance in conditions[n].appearances)
        return next(fitting, None)
