"""The guard over auto's corrections. Only the one in use runs, and now and then a second for a duel."""

import copy
from itertools import chain
from typing import Any

from detectron2.structures import Instances
from detectron2.utils import comm
from torch import Tensor

from ..distributed import one_by_one
from ..methods.adapter import Progress
from ..methods.none import NoAdaptation
from ..methods.plus.clear_frames import ClearFrames
from ..methods.status import Status
from ..methods.step import OnlineDetector, is_informative
from ..modeling import Detector, Inputs
from .guarded_detector import GuardedDetector, checked
from .look import Look
from .monitor import WeatherMonitor
from .second_look import with_second_look


class AutoDetector(GuardedDetector):
    """It takes a batch frame by frame, so the batch size changes no detection."""

    method_class: Any

    @property
    def progress(self) -> Progress:
        return self._progress

    def step(self, inputs: Inputs) -> list[Instances]:
        inputs = [checked(entry) for entry in inputs]
        usable = any(comm.all_gather(any(map(is_informative, inputs))))
        self.progress.batches += usable
        self.progress.updates += usable
        self.progress.skipped += not usable
        return one_by_one(self._step, inputs)

    def predict(self, inputs: Inputs) -> list[Instances]:
        return one_by_one(self._predict, [checked(entry) for entry in inputs])

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().state()
        return tensors, values | {"progress": vars(self.progress).copy()}

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        super().load_state(tensors, values)
        self._progress = Progress(**values["progress"])

    def _build_runs(self) -> list[OnlineDetector]:
        weights = self.model.stored_tensors()
        methods = [NoAdaptation, *self.method_class.corrections_for(self.cfg, self.model, self.source)]
        models = [self.model, *(_sharing_weights(self.model) for _ in methods[1:])]
        return [
            OnlineDetector(self.cfg, model, self.source, method, weights)
            for model, method in zip(models, methods, strict=True)
        ]

    def _build_monitor(self) -> WeatherMonitor:
        return WeatherMonitor(self.source.get(ClearFrames.name), self.cfg.TTA.PLUS.WINDOW)

    def _start(self) -> None:
        super()._start()
        self._progress = Progress()

    def _step(self, frame: Inputs) -> list[Instances]:
        """`frame` has one entry in the process that owns it, and none in the others."""
        seen = self._observe(frame)
        if seen.news:
            self.monitor.compare_with_clear([entry["image"] for entry in frame])
        suited, found = self._suited(seen.looks), {}
        duel = self.ledger.next_duel(seen.voters, suited) if suited and self.cfg.TTA.GUARD else None
        if duel:
            found = {each: self.runs[each].step(frame) for each in duel}
            self._judge(duel, found, seen.own_voters)
        chosen = self._choice(suited)
        answer = found[chosen] if chosen in found else self.runs[chosen].step(frame)
        self._wake_for(answer)
        shift = {} if self.monitor.shift is None else {"shift": self.monitor.shift}
        self.metrics = shift | {"correction": chosen, "passes": len({*found, chosen})}
        return self._finished(answer, frame, chosen, seen.looks)

    def _predict(self, frame: Inputs) -> list[Instances]:
        looks = [look for *_, look in self._looks(frame)]
        chosen = self._choice(self._suited(looks))
        return self._finished(self.runs[chosen].predict(frame), frame, chosen, looks)

    def _is_clear(self) -> bool:
        return self.cfg.TTA.PLUS.GATE and self.monitor.is_clear

    def _suited(self, looks: list[Look]) -> list[int]:
        """The corrections that have something to offer for this frame."""
        if not looks or self._is_clear():
            return []
        methods: list[Any] = [run.method for run in self.runs]
        return [each for each in range(1, len(methods)) if methods[each].suits(looks[0], self.monitor.steady)]

    def _choice(self, suited: list[int]) -> int:
        return self.ledger.choice(suited) if self.cfg.TTA.GUARD else max(suited, default=0)

    def _finished(
        self, found: list[Instances], frame: Inputs, chosen: int, looks: list[Look]
    ) -> list[Instances]:
        if not looks:
            self.status = Status((), "blank or tiny frame")
            return found
        if self._is_clear():
            self.status = Status((), "clear weather")
        elif not self._suited(looks):
            self.status = Status((), "nothing to correct")
        else:
            self.status = self._status_of(chosen) if self.cfg.TTA.GUARD else self.runs[chosen].status
        if self.method_class.second_look:
            return with_second_look(self.runs[chosen], frame, found)
        return found


def _sharing_weights(model: Detector) -> Detector:
    """A copy for hooks of its own, which takes no memory for its weights."""
    return copy.deepcopy(model, {id(tensor): tensor for tensor in chain(model.parameters(), model.buffers())})
