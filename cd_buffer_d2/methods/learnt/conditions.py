"""The learnt state: for each condition, what its frames look like and the weights that suit them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from detectron2.config import CfgNode
from torch import Tensor

from ...errors import UserError
from ...modeling import Detector
from ...scene.appearance import Appearances
from ...storage.formats import LEARNT_STATE
from ...storage.run_folder import differing_keys
from ...storage.tensor_files import prefixed, under

_MEND = "Give the model and the settings that it was learnt with, or learn again."
_SIZE_KEYS = ("LONGER_SIDE", "MIN_SIZE_TEST", "MAX_SIZE_TEST")
_OWN_SIZING = "preprocessing inside the model"  # in a fingerprint


@dataclass(frozen=True)
class LearntCondition:
    name: str  # of its footage
    classes: tuple[int, ...]  # that were taught
    appearances: Appearances
    weights: dict[str, Tensor]  # the parameters that differ from the source model's
    sizing: dict[str, int] = field(default_factory=dict)  # as `sizing_of` gives it, if that is known
    samples: dict[str, np.ndarray] = field(default_factory=dict)  # JPEG files of some of its frames

    def sample(self, name: str) -> np.ndarray:
        return np.asarray(cv2.imdecode(self.samples[name], cv2.IMREAD_COLOR))


@dataclass(frozen=True)
class LearntState:
    """Where two conditions fit a frame, the later one is used. Without any, the state changes nothing."""

    conditions: tuple[LearntCondition, ...] = ()

    @property
    def latest_weights(self) -> dict[str, Tensor]:
        """They have rehearsed the earlier conditions, so they are the ones to export and to go on from."""
        return self.conditions[-1].weights if self.conditions else {}

    @staticmethod
    def is_in(path: str | Path) -> bool:
        return bool(LEARNT_STATE.header_of(path))

    @classmethod
    def load(cls, path: str | Path, fingerprint: dict[str, Any]) -> "LearntState":
        tensors, header = LEARNT_STATE.load(path, _MEND)
        state = cls.unpacked(tensors, header["conditions"])
        sizings = [each.sizing for each in state.conditions]
        brought = {f"INPUT.{key}" for key in _SIZE_KEYS if all(sizings)}
        brought |= {_OWN_SIZING} if all(each.get("LONGER_SIDE") for each in sizings) else set()
        required = {key: value for key, value in header["model"].items() if key not in brought}
        if keys := differing_keys(required, fingerprint):
            raise UserError(f"{path} was learnt with other {keys}. {_MEND}")
        return state

    def save(self, path: str | Path, fingerprint: dict[str, Any]) -> None:
        tensors, described = self.packed()
        for number, condition in enumerate(self.conditions):
            tensors |= prefixed(f"{number}/samples", _as_tensors(condition.samples))
        LEARNT_STATE.save(path, tensors, {"model": fingerprint, "conditions": described})

    def packed(self) -> tuple[dict[str, Tensor], list[dict[str, Any]]]:
        """Tensors, and values fit for JSON, without the samples."""
        tensors: dict[str, Tensor] = {}
        for number, condition in enumerate(self.conditions):
            tensors |= prefixed(f"{number}/appearances", _as_tensors(vars(condition.appearances)))
            tensors |= prefixed(f"{number}/weights", condition.weights)
        keys = ("name", "classes", "sizing")
        return tensors, [{key: getattr(each, key) for key in keys} for each in self.conditions]

    @classmethod
    def unpacked(cls, tensors: Mapping[str, Tensor], described: list[dict[str, Any]]) -> "LearntState":
        conditions = []
        for number, each in enumerate(described):
            where, samples = (
                {name: value.numpy() for name, value in under(f"{number}/{part}", tensors).items()}
                for part in ("appearances", "samples")
            )
            weights, sizing = under(f"{number}/weights", tensors), each.get("sizing", {})
            name, classes = each["name"], tuple(each["classes"])
            conditions.append(LearntCondition(name, classes, Appearances(**where), weights, sizing, samples))
        return cls(tuple(conditions))


def sizing_of(cfg: CfgNode) -> dict[str, int]:
    return {key: cfg.INPUT[key] for key in _SIZE_KEYS}


def _as_tensors(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


@torch.no_grad()
def with_weights(model: Detector, weights: Mapping[str, Tensor]) -> Detector:
    """A frozen copy of the model in which these parameters have these values."""
    twin = copy.deepcopy(model).requires_grad_(False)
    for name, value in weights.items():
        twin.get_parameter(name).copy_(value)
        vars(twin).pop("weights_digest", None)
    return twin
