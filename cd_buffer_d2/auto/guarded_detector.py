"""Runs any method beside the source model, and answers with whichever the evidence favours."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from detectron2.utils import comm
from torch import Tensor

from ..methods.adapter import Progress
from ..methods.none import NoAdaptation
from ..methods.registry import resolve_method
from ..methods.restoration import as_bgr
from ..methods.status import Status
from ..methods.step import OnlineDetector, is_informative
from ..modeling import Detector, Inputs
from ..statistics.probes import SourceStatistics
from ..tensor_files import prefixed, under
from .ledger import Duel, Ledger
from .look import GRID, Look
from .merit import Masses, is_empty, mass_of
from .monitor import Novelty, WeatherMonitor

NO_FRAME, NO_GAIN = Status((), "no frame yet"), Status((), "no gain shown")


@dataclass
class Seen:
    """What the monitor makes of a batch's usable frames, over all processes."""

    looks: list[Look]
    news: int = 0
    voters: int = 0  # the frames that a duel may be judged by
    own_voters: list[int] = field(default_factory=list)  # this process's, by index


class GuardedDetector:
    """An `Adapter`. The method adapts on every batch, as it may yet earn its place."""

    metrics: dict[str, float]

    def __init__(self, cfg: CfgNode, model: Detector, source: SourceStatistics) -> None:
        self.method_class, self.cfg = resolve_method(cfg)
        self.model, self.source = model, source
        with torch.inference_mode(False):
            self.runs = self._build_runs()  # by correction, the source model first
        self._start()

    def __deepcopy__(self, memo: dict[int, Any]) -> "GuardedDetector":
        with torch.inference_mode(False):
            twin = type(self)(self.cfg, copy.deepcopy(self.runs[0].model), self.source)
            twin.load_state(*self.state())
        twin.status = self.status
        return twin

    @property
    def progress(self) -> Progress:
        return self.runs[-1].progress

    @property
    def optimizer(self) -> torch.optim.Optimizer | None:
        return self.runs[-1].optimizer

    def reset(self) -> None:
        for run in self.runs:
            run.reset()
        self._start()

    def detach(self) -> None:
        for run in self.runs:
            run.detach()

    def set_min_score(self, value: float) -> None:
        for run in self.runs:
            run.set_min_score(value)

    def step(self, inputs: Inputs) -> list[Instances]:
        inputs = [checked(entry) for entry in inputs]
        seen = self._observe(inputs)
        found = {1: self.runs[1].step(inputs)}
        if self.ledger.next_duel(seen.voters, [1]) or self.ledger.choice([1]) == 0:
            found[0] = self.runs[0].predict(inputs)
            self._judge((0, 1), found, seen.own_voters)
        chosen = self.ledger.choice([1])
        self._wake_for(found[chosen])
        self.status = self._status_of(chosen)
        self.metrics = self.runs[1].metrics | {"correction": chosen}
        return found[chosen]

    def predict(self, inputs: Inputs) -> list[Instances]:
        chosen = self.ledger.choice([1])
        self.status = self._status_of(chosen)
        return self.runs[chosen].predict(inputs)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = prefixed("guard", {name: value.clone() for name, value in self._memory().items()})
        values = {}
        for run in self.runs:
            own, values[run.method.name] = run.state()
            tensors |= prefixed(run.method.name, own)
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        tensors = upgraded(tensors)
        for name, value in self._memory().items():
            value.copy_(tensors[f"guard/{name}"])
        for run in self.runs:
            run.load_state(under(run.method.name, tensors), values[run.method.name])
        self.status = NO_FRAME

    def _build_runs(self) -> list[OnlineDetector]:
        pristine = copy.deepcopy(self.model)
        weights = pristine.stored_tensors()
        return [
            OnlineDetector(self.cfg, pristine, {}, NoAdaptation, weights),
            OnlineDetector(self.cfg, self.model, self.source, source_weights=weights),
        ]

    def _build_monitor(self) -> WeatherMonitor:
        return WeatherMonitor()

    def _start(self) -> None:
        self.ledger = Ledger([getattr(run.method, "mild", False) for run in self.runs])
        self.monitor = self._build_monitor()
        self.status = NO_FRAME
        self.metrics = {}

    def _memory(self) -> dict[str, Tensor]:
        """Views of all that the guard remembers."""
        verdicts = {name: torch.from_numpy(array) for name, array in self.ledger.memory().items()}
        return verdicts | self.monitor.memory()

    def _looks(self, inputs: Inputs) -> list[tuple[int, int, Look]]:
        """For the usable frames of all processes, in order: the rank, the index there, and the look."""
        own = [
            (comm.get_rank(), index, Look.of(as_bgr(entry["image"], self.model.input_format)))
            for index, entry in enumerate(inputs)
            if is_informative(entry)
        ]
        return [each for share in comm.all_gather(own) for each in share]

    def _observe(self, inputs: Inputs) -> Seen:
        looks = self._looks(inputs)
        seen = Seen([look for *_, look in looks])
        for rank, index, look in looks:
            novelty = self.monitor.observe(look)
            if novelty is Novelty.NEW_WEATHER:
                self.ledger.doubt()
            is_new = novelty in (Novelty.NEW, Novelty.NEW_WEATHER)
            seen.news += is_new
            # A duel that has found nothing to judge by takes the first frame that may have something.
            if is_new or (novelty is Novelty.SIMILAR and self.ledger.empties):
                seen.voters += 1
                seen.own_voters += [index] * (rank == comm.get_rank())
        self.ledger.set_on_video(self.monitor.on_video)
        return seen

    def _judge(self, duel: Duel, found: dict[int, list[Instances]], indices: Sequence[int]) -> None:
        before, after = (found[correction] for correction in duel)
        own = [Masses.of(before[index], after[index]) for index in indices]
        self.ledger.judge(duel, [each for share in comm.all_gather(own) for each in share])

    def _wake_for(self, answer: list[Instances]) -> None:
        if self.ledger.is_resting:
            has_objects = any(not is_empty(mass_of(each), float(self.ledger.best_score)) for each in answer)
            if any(comm.all_gather(has_objects)):
                self.ledger.wake()

    def _status_of(self, correction: int) -> Status:
        if not correction:
            return NO_GAIN
        status = self.runs[correction].status
        earned = "no harm shown" if self.ledger.is_excused(correction) else "gain shown"
        return Status(status.corrections, earned) if status.corrections else status


def upgraded(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """A guard's state of format version 1, with what version 2 added. Any other state stays as it is."""
    if "guard/sums" not in tensors or "guard/best_score" in tensors:
        return tensors
    added = {name: torch.zeros(()) for name in ("empties", "on_video", "continued")}
    # Its votes were cast as if the detector's best score were this.
    added |= {"best_score": torch.tensor(0.95), "previous": torch.zeros(GRID)}
    return tensors | prefixed("guard", added)


def checked(entry: dict[str, Any]) -> dict[str, Any]:
    """A frame with a NaN in it is no evidence."""
    image = entry["image"]
    return (
        entry | {"informative": False} if image.is_floating_point() and not image.isfinite().all() else entry
    )
