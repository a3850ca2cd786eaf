"""Runs any method beside the source model, and answers with whichever the evidence favours."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from detectron2.utils import comm
from torch import Tensor

from ..methods.none import NoAdaptation
from ..methods.registry import resolve_method
from ..methods.restoration import as_bgr
from ..methods.status import Status
from ..methods.step import OnlineDetector, Progress, is_informative
from ..modeling import Detector, Inputs
from ..statistics.probes import SourceStatistics
from ..tensor_files import prefixed, under
from .boxes import merit
from .ledger import Duel, Ledger
from .look import Look
from .scene import Scene

NO_FRAME, NO_GAIN = Status((), "no frame yet"), Status((), "no gain shown")


class GuardedDetector:
    """It is used like an OnlineDetector. The method adapts on every batch, as it may yet earn its place."""

    metrics: dict[str, float]

    def __init__(self, cfg: CfgNode, model: Detector, source: SourceStatistics) -> None:
        self.method_class, self.cfg = resolve_method(cfg)
        self.model, self.source = model, source
        with torch.inference_mode(False):
            self.arms = self._build_arms()
        self._start()

    def __deepcopy__(self, memo: dict[int, Any]) -> "GuardedDetector":
        with torch.inference_mode(False):
            twin = type(self)(self.cfg, copy.deepcopy(self.arms[0].model), self.source)
            twin.load_state(*self.state())
        twin.status = self.status
        return twin

    @property
    def progress(self) -> Progress:
        return self.arms[-1].progress

    @property
    def optimizer(self) -> torch.optim.Optimizer | None:
        return self.arms[-1].optimizer

    def reset(self) -> None:
        for arm in self.arms:
            arm.reset()
        self._start()

    def detach(self) -> None:
        for arm in self.arms:
            arm.detach()

    def step(self, inputs: Inputs) -> list[Instances]:
        inputs = [checked(entry) for entry in inputs]
        _, news, own_news = self._observe(inputs)
        found = {1: self.arms[1].step(inputs)}
        if self.ledger.next_duel(news, [1]) or self.ledger.choice([1]) == 0:
            found[0] = self.arms[0].predict(inputs)
            self._judge((0, 1), found, own_news)
        chosen = self.ledger.choice([1])
        self.status = self._status_of(chosen)
        self.metrics = self.arms[1].metrics | {"arm": chosen}
        return found[chosen]

    def predict(self, inputs: Inputs) -> list[Instances]:
        chosen = self.ledger.choice([1])
        self.status = self._status_of(chosen)
        return self.arms[chosen].predict(inputs)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = prefixed("guard", {name: value.clone() for name, value in self._memory().items()})
        values = {}
        for arm in self.arms:
            own, values[arm.method.name] = arm.state()
            tensors |= prefixed(arm.method.name, own)
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        for name, value in self._memory().items():
            value.copy_(tensors[f"guard/{name}"])
        for arm in self.arms:
            arm.load_state(under(arm.method.name, tensors), values[arm.method.name])
        self.status = NO_FRAME

    def _build_arms(self) -> list[OnlineDetector]:
        pristine = copy.deepcopy(self.model)
        weights = pristine.stored_tensors()
        return [
            OnlineDetector(self.cfg, pristine, {}, NoAdaptation, weights),
            OnlineDetector(self.cfg, self.model, self.source, source_weights=weights),
        ]

    def _start(self) -> None:
        self.ledger = Ledger([getattr(arm.method, "mild", False) for arm in self.arms])
        self.scene = Scene()
        self.status = NO_FRAME
        self.metrics = {}

    def _memory(self) -> dict[str, Tensor]:
        """Views of all that the guard remembers."""
        arrays = {name: getattr(self.ledger, name) for name in ("sums", "won", "waited")} | vars(self.scene)
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def _looks(self, inputs: Inputs) -> list[tuple[int, int, Look]]:
        """For the usable frames of all processes, in order: the rank, the index there, and the look."""
        own = [
            (comm.get_rank(), index, Look.of(as_bgr(entry["image"], self.model.input_format)))
            for index, entry in enumerate(inputs)
            if is_informative(entry)
        ]
        return [each for share in comm.all_gather(own) for each in share]

    def _observe(self, inputs: Inputs) -> tuple[list[Look], int, list[int]]:
        """All processes' looks, how many of their frames are new, and which of the own ones."""
        looks, news, own_news = self._looks(inputs), 0, []
        for rank, index, look in looks:
            if self.scene.is_new(look):
                news += 1
                own_news += [index] * (rank == comm.get_rank())
                if self.scene.changes_with(look):
                    self._weather_changed()
        return [look for *_, look in looks], news, own_news

    def _weather_changed(self) -> None:
        self.ledger.doubt()

    def _judge(self, duel: Duel, found: dict[int, list[Instances]], indices: Sequence[int]) -> None:
        before, after = (found[arm] for arm in duel)
        merits = [merit(before[index], after[index]) for index in indices]
        shares = comm.all_gather(torch.stack(merits).tolist() if merits else [])
        self.ledger.record(duel, [value for share in shares for value in share])

    def _status_of(self, arm: int) -> Status:
        if not arm:
            return NO_GAIN
        status = self.arms[arm].status
        earned = "no harm shown" if self.ledger.mild[arm] else "gain shown"
        return Status(status.corrections, earned) if status.corrections else status


def checked(entry: dict[str, Any]) -> dict[str, Any]:
    """A frame with a NaN in it is no evidence."""
    image = entry["image"]
    return (
        entry | {"informative": False} if image.is_floating_point() and not image.isfinite().all() else entry
    )
