"""Keeps several runs of one model, and the evidence for which of them should answer."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from detectron2.structures import Instances
from torch import Tensor

from ...distributed import anywhere, gathered, own_place
from ...modeling import Detector, Inputs
from ...scene.look import Look
from ...scene.monitor import Novelty, WeatherMonitor
from ...storage.tensor_files import prefixed, under
from ..restoration import as_bgr
from ..status import Status
from ..step import OnlineDetector, is_usable
from .ledger import Duel, Ledger
from .merit import Masses, is_empty, mass_of

NO_FRAME, NO_GAIN = Status((), "no frame yet"), Status((), "no gain shown")


class Guard:
    """It collects what all processes see. The ledger and the monitor decide, and know of no process."""

    def __init__(self, runs: Sequence[OnlineDetector], monitor: WeatherMonitor) -> None:
        """`runs` are by correction, the source model first."""
        self.runs, self.monitor = runs, monitor
        self.ledger = Ledger([getattr(run.method, "mild", False) for run in runs])
        self.status = NO_FRAME

    def looks(self, inputs: Inputs) -> list[Look]:
        """Of the usable frames of all processes."""
        colours = self.runs[0].model.input_format
        return gathered(Look.of(as_bgr(entry["image"], colours)) for entry in filter(is_usable, inputs))

    def observe(self, looks: Sequence[Look]) -> tuple[bool, list[bool]]:
        """Whether any of these frames is new, and for each whether a duel may be judged by it."""
        any_new, voters = False, []
        for look in looks:
            novelty = self.monitor.observe(look)
            if novelty is Novelty.NEW_WEATHER:
                self.ledger.doubt()
            is_new = novelty in (Novelty.NEW, Novelty.NEW_WEATHER)
            any_new |= is_new
            # A duel that has found nothing to judge by takes the first frame that may have something.
            voters.append(is_new or (novelty is Novelty.SIMILAR and bool(self.ledger.empties)))
        self.ledger.set_on_video(self.monitor.on_video)
        return any_new, voters

    def judge(
        self, duel: Duel, found: dict[int, list[Instances]], inputs: Inputs, voters: list[bool]
    ) -> None:
        pairs = list(compress(zip(*(found[each] for each in duel), strict=True), map(is_usable, inputs)))
        own = compress(pairs, voters[own_place(len(pairs))])
        self.ledger.judge(duel, gathered(Masses.of(*pair) for pair in own))

    def wake_for(self, answer: list[Instances]) -> None:
        best = float(self.ledger.best_score)
        if self.ledger.is_resting and anywhere(any(not is_empty(mass_of(each), best) for each in answer)):
            self.ledger.wake()

    def status_of(self, correction: int) -> Status:
        if not correction:
            return NO_GAIN
        status = self.runs[correction].status
        earned = "no harm shown" if self.ledger.is_excused(correction) else "gain shown"
        return Status(status.corrections, earned) if status.corrections else status

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = prefixed("guard", {name: value.clone() for name, value in self._memory().items()})
        values = {}
        for run in self.runs:
            own, values[run.method.name] = run.state()
            tensors |= prefixed(run.method.name, own)
        return tensors, values

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        for name, value in self._memory().items():
            value.copy_(tensors[f"guard/{name}"])
        for run in self.runs:
            run.load_state(under(run.method.name, tensors), values[run.method.name])
        self.status = NO_FRAME

    def _memory(self) -> dict[str, Tensor]:
        """Views of all that it remembers."""
        verdicts = {name: torch.from_numpy(array) for name, array in self.ledger.memory().items()}
        return verdicts | self.monitor.memory()


class UnderGuard:
    """The part of an `Adapter` that only passes on to a guard's runs."""

    def __init__(self, own: OnlineDetector, guard: Guard) -> None:
        """`own` is the run on the caller's model."""
        self.cfg, self.model, self.source, self.guard = own.cfg, own.model, own.source, guard
        self.metrics: dict[str, float] = {}

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return self.guard.state()

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        self.guard.load_state(tensors, values)

    @property
    def status(self) -> Status:
        return self.guard.status

    def source_model(self) -> Detector:
        return self.guard.runs[0].source_model()

    def detach(self) -> None:
        for run in self.guard.runs:
            run.detach()

    def set_min_score(self, value: float) -> None:
        for run in self.guard.runs:
            run.set_min_score(value)


def checked(entry: dict[str, Any]) -> dict[str, Any]:
    """A frame with a NaN in it is no evidence."""
    image = entry["image"]
    has_nan = image.is_floating_point() and not image.isfinite().all()
    return entry | {"informative": False} if has_nan else entry
