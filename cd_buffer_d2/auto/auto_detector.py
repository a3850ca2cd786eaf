"""The guard over auto's candidates. Only the one in use runs, and now and then a challenger."""

import copy
from collections.abc import Callable
from itertools import chain
from typing import Any

from detectron2.structures import Instances
from detectron2.utils import comm
from torch import Tensor

from ..methods.none import NoAdaptation
from ..methods.plus.clear_frames import ClearFrames
from ..methods.status import Status
from ..methods.step import OnlineDetector, Progress, is_informative
from ..modeling import Detector, Inputs
from ..tensor_files import prefixed
from .boxes import fused
from .gate import Gate
from .guarded_detector import GuardedDetector, checked
from .look import Look
from .second_look import second_look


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
        return _one_by_one(self._step, inputs)

    def predict(self, inputs: Inputs) -> list[Instances]:
        return _one_by_one(self._predict, [checked(entry) for entry in inputs])

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().state()
        return tensors, values | {"progress": vars(self.progress).copy()}

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        super().load_state(tensors, values)
        self._progress = Progress(**values["progress"])

    def _build_arms(self) -> list[OnlineDetector]:
        weights = self.model.stored_tensors()
        methods = [NoAdaptation, *self.method_class.candidates(self.cfg, self.model, self.source)]
        models = [self.model, *(_sharing_weights(self.model) for _ in methods[1:])]
        return [
            OnlineDetector(self.cfg, model, self.source, method, weights)
            for model, method in zip(models, methods, strict=True)
        ]

    def _start(self) -> None:
        super()._start()
        clear = self.source.get(ClearFrames.name)
        self.gate = Gate(clear, self.cfg.TTA.PLUS.WINDOW) if clear else None
        self._progress = Progress()

    def _memory(self) -> dict[str, Tensor]:
        return super()._memory() | prefixed("gate", self.gate.memory() if self.gate else {})

    def _weather_changed(self) -> None:
        super()._weather_changed()
        if self.gate:
            self.gate.tracker.restart()

    def _step(self, frame: Inputs) -> list[Instances]:
        """`frame` has one entry in the process that owns it, and none in the others."""
        looks, news, own_news = self._observe(frame)
        if self.gate and news:
            self.gate.observe([entry["image"] for entry in frame])
        suited, found = self._suited(looks), {}
        duel = self.ledger.next_duel(news, suited) if suited and self.cfg.TTA.GUARD else None
        if duel:
            found = {arm: self.arms[arm].step(frame) for arm in duel}
            self._judge(duel, found, own_news)
        chosen = self._choice(suited)
        answer = found[chosen] if chosen in found else self.arms[chosen].step(frame)
        shift = {"shift": self.gate.shift} if self.gate and self.gate.tracker.count else {}
        self.metrics = shift | {"arm": chosen, "passes": len({*found, chosen})}
        return self._finished(answer, frame, chosen, looks)

    def _predict(self, frame: Inputs) -> list[Instances]:
        looks = [look for *_, look in self._looks(frame)]
        chosen = self._choice(self._suited(looks))
        return self._finished(self.arms[chosen].predict(frame), frame, chosen, looks)

    def _is_clear(self) -> bool:
        return self.gate is not None and self.cfg.TTA.PLUS.GATE and not self.gate.bad_weather

    def _suited(self, looks: list[Look]) -> list[int]:
        """The candidates that have something to offer for this frame."""
        if not looks or self._is_clear():
            return []
        methods: list[Any] = [arm.method for arm in self.arms]
        return [arm for arm in range(1, len(methods)) if methods[arm].suits(looks[0], self.scene.steady)]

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
            self.status = self._status_of(chosen) if self.cfg.TTA.GUARD else self.arms[chosen].status
        if self.method_class.second_look:
            return list(map(fused, found, second_look(self.arms[chosen], frame, found)))
        return found


def _one_by_one(detect: Callable[[Inputs], list[Instances]], inputs: Inputs) -> list[Instances]:
    """Every process takes part in every frame of the batch, so that all keep the same state."""
    found = []
    for rank, count in enumerate(comm.all_gather(len(inputs))):
        for index in range(count):
            found += detect([inputs[index]] if rank == comm.get_rank() else [])
    return found


def _sharing_weights(model: Detector) -> Detector:
    """A copy for hooks of its own, which takes no memory for its weights."""
    return copy.deepcopy(model, {id(tensor): tensor for tensor in chain(model.parameters(), model.buffers())})
