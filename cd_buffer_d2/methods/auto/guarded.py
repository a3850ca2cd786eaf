"""Runs any method beside the source model, and answers with whichever the evidence favours."""

import copy

from detectron2.config import CfgNode
from detectron2.structures import Instances

from ...modeling import Detector, Inputs
from ...scene.monitor import WeatherMonitor
from ...statistics.probes import SourceStatistics
from ..adapter import Progress
from ..none import NoAdaptation
from ..step import OnlineDetector
from .guard import Guard, UnderGuard, checked


class GuardedMethod(UnderGuard):
    """The method adapts on every batch, as it may yet earn its place."""

    def __init__(self, cfg: CfgNode, model: Detector, source: SourceStatistics) -> None:
        weights = (pristine := copy.deepcopy(model)).stored_tensors()
        runs = [
            OnlineDetector(cfg, pristine, {}, NoAdaptation, weights),
            OnlineDetector(cfg, model, source, source_weights=weights),
        ]
        super().__init__(runs[1], Guard(runs, WeatherMonitor()))

    @property
    def progress(self) -> Progress:
        return self.guard.runs[1].progress

    def step(self, inputs: Inputs) -> list[Instances]:
        guard, inputs = self.guard, [checked(entry) for entry in inputs]
        _, voters = guard.observe(guard.looks(inputs))
        found = {1: self.guard.runs[1].step(inputs)}
        if guard.ledger.next_duel(sum(voters), [1]) or guard.ledger.choice([1]) == 0:
            found[0] = self.guard.runs[0].predict(inputs)
            guard.judge((0, 1), found, inputs, voters)
        chosen = self._choose()
        guard.wake_for(found[chosen])
        self.metrics = self.guard.runs[1].metrics | {"correction": chosen}
        return found[chosen]

    def predict(self, inputs: Inputs) -> list[Instances]:
        return self.guard.runs[self._choose()].predict(inputs)

    def _choose(self) -> int:
        chosen = self.guard.ledger.choice([1])
        self.guard.status = self.guard.status_of(chosen)
        return chosen
