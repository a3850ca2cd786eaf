"""Runs auto: a guard over its corrections. Only the one in use runs, and now and then a second for a duel."""

import copy
from itertools import chain
from typing import Any, cast

from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import Tensor

from ...distributed import anywhere, gathered, one_by_one
from ...modeling import Detector, Inputs
from ...scene.gate import summary_of
from ...scene.look import Look
from ...scene.monitor import WeatherMonitor
from ...statistics.probes import SourceStatistics
from ..adapter import Progress
from ..none import NoAdaptation
from ..plus.clear_frames import ClearFrames
from ..registry import METHOD_REGISTRY
from ..status import Status
from ..step import OnlineDetector, is_usable
from .guard import Guard, UnderGuard, checked
from .second_look import with_second_look


class CorrectionChooser(UnderGuard):
    """It takes a batch frame by frame, so the batch size changes no detection."""

    def __init__(self, cfg: CfgNode, model: Detector, source: SourceStatistics) -> None:
        self.auto = cast(Any, METHOD_REGISTRY.get(cfg.TTA.METHOD))
        weights = model.stored_tensors()
        runs = [OnlineDetector(cfg, model, source, NoAdaptation, weights)]
        for correction in self.auto.corrections_for(cfg, model, source):
            runs.append(OnlineDetector(cfg, _sharing_weights(model), source, correction, weights))
        monitor = WeatherMonitor(source.get(ClearFrames.name), cfg.TTA.PLUS.WINDOW)
        super().__init__(runs[0], Guard(runs, monitor))
        self.progress = Progress()

    def step(self, inputs: Inputs) -> list[Instances]:
        inputs = [checked(entry) for entry in inputs]
        usable = anywhere(any(map(is_usable, inputs)))
        self.progress.batches += usable
        self.progress.updates += usable
        self.progress.skipped += not usable
        return one_by_one(self._step, inputs)

    def predict(self, inputs: Inputs) -> list[Instances]:
        return one_by_one(self._predict, [checked(entry) for entry in inputs])

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = self.guard.state()
        return tensors, values | {"progress": vars(self.progress).copy()}

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        self.guard.load_state(tensors, values)
        self.progress = Progress(**values["progress"])

    def _step(self, frame: Inputs) -> list[Instances]:
        """`frame` has one entry in the process that owns it, and none in the others."""
        guard, looks = self.guard, self.guard.looks(frame)
        is_new, voters = guard.observe(looks)
        if is_new:
            guard.monitor.compare_with_clear(lambda: gathered(summary_of(entry["image"]) for entry in frame))
        suited, found = self._suited(looks), {}
        if suited and self.cfg.TTA.GUARD and (duel := guard.ledger.next_duel(sum(voters), suited)):
            found = {each: guard.runs[each].step(frame) for each in duel}
            guard.judge(duel, found, frame, voters)
        chosen = self._choose(suited)
        answer = found[chosen] if chosen in found else guard.runs[chosen].step(frame)
        guard.wake_for(answer)
        shift = {} if guard.monitor.shift is None else {"shift": guard.monitor.shift}
        self.metrics = shift | {"correction": chosen, "passes": len({*found, chosen})}
        return self._finished(answer, frame, chosen, looks)

    def _predict(self, frame: Inputs) -> list[Instances]:
        looks = self.guard.looks(frame)
        chosen = self._choose(self._suited(looks))
        return self._finished(self.guard.runs[chosen].predict(frame), frame, chosen, looks)

    def _is_clear(self) -> bool:
        return self.cfg.TTA.PLUS.GATE and self.guard.monitor.is_clear

    def _suited(self, looks: list[Look]) -> list[int]:
        """The corrections that have something to offer for this frame."""
        if not looks or self._is_clear():
            return []
        methods: list[Any] = [run.method for run in self.guard.runs]
        steady = self.guard.monitor.steady
        return [each for each in range(1, len(methods)) if methods[each].suits(looks[0], steady)]

    def _choose(self, suited: list[int]) -> int:
        return self.guard.ledger.choice(suited) if self.cfg.TTA.GUARD else max(suited, default=0)

    def _finished(
        self, found: list[Instances], frame: Inputs, chosen: int, looks: list[Look]
    ) -> list[Instances]:
        guard, run = self.guard, self.guard.runs[chosen]
        if not looks:
            guard.status = Status((), "blank or tiny frame")
            return found
        if not self._suited(looks):
            guard.status = Status((), "clear weather" if self._is_clear() else "nothing to correct")
        else:
            guard.status = guard.status_of(chosen) if self.cfg.TTA.GUARD else run.status
        return with_second_look(run, frame, found) if self.auto.second_look else found


def _sharing_weights(model: Detector) -> Detector:
    """A copy for hooks of its own, which takes no memory for its weights."""
    return copy.deepcopy(model, {id(tensor): tensor for tensor in chain(model.parameters(), model.buffers())})
