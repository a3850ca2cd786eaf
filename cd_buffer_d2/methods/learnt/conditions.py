"""The learnt state: for each condition, what its frames look like and the weights that suit them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...errors import UserError
from ...modeling import Detector
from ...scene.appearance import Appearances
from ...storage.formats import LEARNT_STATE
from ...storage.run_folder import differing_keys
from ...storage.tensor_files import prefixed, under

_MEND = "Give the model and the settings that it was learnt with, or learn again."


@dataclass(frozen=True)
class LearntCondition:
    name: str  # of its footage
    classes: tuple[int, ...]  # that were taught
    appearances: Appearances
    weights: dict[str, Tensor]  # the parameters that differ from the source model's


@dataclass(frozen=True)
class LearntState:
    """Where two conditions fit a frame, the later one is used. Without any, the state changes nothing."""

    conditions: tuple[LearntCondition, ...] = ()

    @staticmethod
    def is_in(path: str | Path) -> bool:
        return bool(LEARNT_STATE.header_of(path))

    @classmethod
    def load(cls, path: str | Path, fingerprint: dict[str, Any]) -> "LearntState":
        tensors, header = LEARNT_STATE.load(path, _MEND)
        if keys := differing_keys(header["model"], fingerprint):
            raise UserError(f"{path} was learnt with other {keys}. {_MEND}")
        return cls.unpacked(tensors, header["conditions"])

    def save(self, path: str | Path, fingerprint: dict[str, Any]) -> None:
        tensors, described = self.packed()
        LEARNT_STATE.save(path, tensors, {"model": fingerprint, "conditions": described})

    def packed(self) -> tuple[dict[str, Tensor], list[dict[str, Any]]]:
        """Tensors, and values fit for JSON."""
        tensors: dict[str, Tensor] = {}
        for number, condition in enumerate(self.conditions):
            arrays = {name: torch.from_numpy(array) for name, array in vars(condition.appearances).items()}
            tensors |= prefixed(f"{number}/appearances", arrays)
            tensors |= prefixed(f"{number}/weights", condition.weights)
        return tensors, [{"name": each.name, "classes": each.classes} for each in self.conditions]

    @classmethod
    def unpacked(cls, tensors: Mapping[str, Tensor], described: list[dict[str, Any]]) -> "LearntState":
        conditions = []
        for number, each in enumerate(described):
            arrays = {name: value.numpy() for name, value in under(f"{number}/appearances", tensors).items()}
            weights = under(f"{number}/weights", tensors)
            conditions.append(
                LearntCondition(each["name"], tuple(each["classes"]), Appearances(**arrays), weights)
            )
        return cls(tuple(conditions))


@torch.no_grad()
def with_weights(model: Detector, weights: Mapping[str, Tensor]) -> Detector:
    """A frozen copy of the model in which these parameters have these values."""
    twin = copy.deepcopy(model).requires_grad_(False)
    for name, value in weights.items():
        twin.get_parameter(name).copy_(value)
    return twin
