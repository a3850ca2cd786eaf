"""Runs a method on a model, batch by batch, for the trainer and the predictor alike."""

import copy
import math
from dataclasses import asdict
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.structures import Instances
from torch import Tensor, nn

from ..config.loading import seed_of
from ..distributed import average_gradients, one_by_one, total
from ..modeling import Detector, ForwardPass, ImageSizes, Inputs
from ..modeling.precision import precision_of
from ..statistics.probes import SourceStatistics
from ..storage.tensor_files import prefixed, under
from .adapter import Progress
from .base import Method
from .registry import METHOD_REGISTRY
from .status import Status

_ATTEMPTS = 8  # at one batch in float16, each at half the scale


class OnlineDetector:
    """A model, the method attached to it, and that method's optimizer. It is an `Adapter`."""

    def __init__(
        self,
        cfg: CfgNode,
        model: Detector,
        source: SourceStatistics,
        method: type[Method] | None = None,
        source_weights: dict[str, Tensor] | None = None,
    ) -> None:
        """`method` stands in for TTA.METHOD. `source_weights` saves a copy, and must never change."""
        self._method_class = method or METHOD_REGISTRY.get(cfg.TTA.METHOD)
        self.cfg, self.model, self.source = cfg, model, source
        self.precision = precision_of(cfg)
        self._source_weights = source_weights or {
            name: value.clone() for name, value in model.stored_tensors().items()
        }
        self._attach()

    def source_model(self) -> Detector:
        twin = copy.deepcopy(self.model).requires_grad_(False)
        twin.restore_tensors(self._source_weights)
        twin.set_min_score(twin.cut)
        return twin

    @property
    def status(self) -> Status:
        if corrections := self.method.corrections():
            return Status(corrections, "unguarded")
        return Status((), "no method" if self.method.name == "none" else "no bad weather seen")

    def detach(self) -> None:
        self.set_min_score(self.model.cut)
        self.method.detach()
        del self.method, self.optimizer, self._trained
        self.model.restore_tensors(self._source_weights)
        self.model.requires_grad_(False)

    def step(self, inputs: Inputs) -> list[Instances]:
        return self._step(inputs) if self.model.takes_batches else one_by_one(self._step, inputs)

    def predict(self, inputs: Inputs) -> list[Instances]:
        return self._frozen(inputs) if self.model.takes_batches else one_by_one(self._frozen, inputs)

    def set_min_score(self, value: float) -> None:
        self.model.set_min_score(value)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = prefixed("method", self.method.state_dict()) | prefixed("model", self._trained_in_model())
        for index, parameter in enumerate(self._trained):
            if self.optimizer is not None and parameter in self.optimizer.state:
                tensors |= prefixed(f"optimizer/{index}", self.optimizer.state[parameter])
        values = {
            "progress": asdict(self.progress),
            "scalars": self.method.scalars,
            "scaler": self._scaler.state_dict(),
        }
        return tensors, values

    @torch.no_grad()
    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        self.method.load_state_dict(under("method", tensors))
        for name, parameter in self._trained_in_model().items():
            parameter.copy_(tensors[f"model/{name}"])
        if self.optimizer is not None:
            state = {
                index: {key: _laid_out_like(parameter, value) for key, value in saved.items()}
                for index, parameter in enumerate(self._trained)
                if (saved := under(f"optimizer/{index}", tensors))
            }
            self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": state})
        self.progress = Progress(**values["progress"])
        self.method.scalars = dict(values["scalars"])
        if values["scaler"]:
            self._scaler.load_state_dict(values["scaler"])

    def _step(self, inputs: Inputs) -> list[Instances]:
        self.metrics: dict[str, float] = {}
        usable = [entry for entry in inputs if is_usable(entry)]
        sizes = self.model.sizes_of(usable)
        found: list[Instances] = []
        if not sizes.count:
            self.progress.skipped += 1
        elif not self._update_is_due():
            found = self._predict(usable, sizes)
        else:
            found = self._adapt(usable, sizes)
            if self.cfg.TTA.PREDICT == "after":
                found = self._predict(usable, sizes)
        self.progress.batches += bool(sizes.count)
        return self._with_the_unusable(inputs, found)

    def _frozen(self, inputs: Inputs) -> list[Instances]:
        usable = [entry for entry in inputs if is_usable(entry)]
        return self._with_the_unusable(inputs, self._predict(usable, self.model.sizes_of(usable)))

    def _attach(self) -> None:
        # Tensors made in a caller's inference mode could never be trained.
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed_of(self.cfg))
            self.method: Method = self._method_class(self.cfg, self.model, self.source)
            self.method.to(self.model.like, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._trained = list(dict.fromkeys(self.method.trainable()))
        self.method.requires_grad_(False)
        for parameter in self._trained:
            parameter.requires_grad_(True)
        self.optimizer = self.method.build_optimizer(self._trained) if self._trained else None
        half = self.precision == torch.float16
        self._scaler = torch.amp.GradScaler(self.model.device.type if half else "cpu", enabled=half)
        self.progress = Progress()
        self.metrics = {}

    def _trained_in_model(self) -> dict[str, nn.Parameter]:
        return {name: value for name, value in self.model.named_parameters() if value.requires_grad}

    def _update_is_due(self) -> bool:
        batches = self.progress.batches
        due = batches % self.cfg.TTA.UPDATE_EVERY == 0 and batches >= self.progress.paused_until
        return due and self.method.wants_update()

    def _prepare(self, sizes: ImageSizes, adapting: bool) -> None:
        self.method.sizes, self.method.adapting, self.method.updates = sizes, adapting, self.progress.updates
        self.method.before_forward()

    @torch.no_grad()
    def _predict(self, inputs: Inputs, sizes: ImageSizes) -> list[Instances]:
        if not sizes.count:
            return []
        self._prepare(sizes, adapting=False)
        return self.model.to_original_sizes(self.model.run(inputs, sizes, self.precision), inputs)

    def _with_the_unusable(self, inputs: Inputs, found: list[Instances]) -> list[Instances]:
        """Blank and tiny frames get a pass of their own, so that they enter no statistic of the others."""
        rest = [entry for entry in inputs if not is_usable(entry)]
        answers = {True: iter(found), False: iter(self._predict(rest, self.model.sizes_of(rest)))}
        return [next(answers[is_usable(entry)]) for entry in inputs]

    def _adapt(self, inputs: Inputs, sizes: ImageSizes) -> list[Instances]:
        for attempt in range(_ATTEMPTS):
            result, overflowed = self._attempt(inputs, sizes)
            if not overflowed or attempt == _ATTEMPTS - 1:
                break
            self.progress.skipped -= 1  # the scaler has lowered its scale, so the batch need not be lost
        return self.model.to_original_sizes(result, inputs)

    def _attempt(self, inputs: Inputs, sizes: ImageSizes) -> tuple[ForwardPass, bool]:
        """The pass, and whether it was undone only because float16's scaled gradients overflowed."""
        method = self.method
        buffers, scalars = [buffer.clone() for buffer in method.buffers()], dict(method.scalars)
        with torch.inference_mode(False), torch.set_grad_enabled(self.optimizer is not None):
            self._prepare(sizes, adapting=True)
            result = self.model.run(inputs, sizes, self.precision, method.head_gradients)
            losses = method.losses(result)
            gradients = self._backward([loss for loss in losses.values() if loss.requires_grad])
            with torch.no_grad():
                reported = {f"loss_{name}": loss for name, loss in losses.items()} | method.metrics()
                # The coarsest features show a NaN in any earlier layer. A plain callable gives none.
                last = list(result.features.values())[-1:]
                coarsest = [total(x.sum(dtype=self.model.like.dtype)) for x in last]
                sound, finite = self._read(reported, [*coarsest, *method.buffers()], gradients)
                self._finish(finite, has_gradients=bool(gradients))
                if not finite:
                    for buffer, before in zip(method.buffers(), buffers, strict=True):
                        buffer.copy_(before)
                    method.scalars = scalars
        return result, sound and not finite and self._scaler.is_enabled()

    def _backward(self, losses: list[Tensor]) -> list[Tensor]:
        if self.optimizer is None or not losses:
            return []
        self._scaler.scale(torch.stack(losses).sum()).backward()
        gradients = [parameter.grad for parameter in self._trained if parameter.grad is not None]
        average_gradients(gradients)
        self._scaler.unscale_(self.optimizer)
        self.method.after_backward()
        return gradients

    def _read(
        self, reported: dict[str, Tensor], checked: list[Tensor], gradients: list[Tensor]
    ) -> tuple[bool, bool]:
        """Fetch the metrics, in one read from the device. Whether they are finite, and the gradients too."""
        like = self.model.like
        norms = [
            nn.utils.get_total_norm([x.to(like.dtype) for x in tensors if x.is_floating_point()])
            for tensors in (checked, gradients)
        ]
        *values, gradient = torch.stack([value.to(like) for value in (*reported.values(), *norms)]).tolist()
        sound = all(map(math.isfinite, values))
        finite = sound and math.isfinite(gradient)
        self.metrics = dict(zip(reported, values, strict=False)) if finite else {}
        return sound, finite

    def _finish(self, finite: bool, has_gradients: bool) -> None:
        if self.optimizer is not None and has_gradients:
            if finite:
                self._scaler.step(self.optimizer)
            self._scaler.update()
            self.optimizer.zero_grad()
        if finite:
            self.method.after_update()
            self.progress.updates += has_gradients or self.optimizer is None
            self._pause_if_steady()
        else:
            self.progress.skipped += 1

    def _pause_if_steady(self) -> None:
        progress, tta = self.progress, self.cfg.TTA
        loss = sum(value for name, value in self.metrics.items() if name.startswith("loss_"))
        level = self.metrics.get("shift", loss)
        if abs(level - progress.last_level) < tta.PAUSE_TOLERANCE * progress.last_level:
            progress.paused_until = progress.batches + 1 + tta.PAUSE_BATCHES
        progress.last_level = level


def is_usable(entry: dict[str, Any]) -> bool:
    return entry.get("informative", True)


def _laid_out_like(parameter: Tensor, value: Tensor) -> Tensor:
    """Fused Adam walks a parameter and its moments in memory order, so their layouts must agree."""
    return torch.empty_like(parameter).copy_(value) if value.shape == parameter.shape else value.clone()
