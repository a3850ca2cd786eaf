"""Synthetic weather: each effect under the name of its `+option`, with the values it takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import atmosphere, corruptions, precipitation
from .frame import Backdrop

__all__ = ["EFFECTS", "Amount", "Backdrop"]


class Amount(NamedTuple):
    meaning: str
    kind: type
    least: float
    most: float


class Effect(NamedTuple):
    render: Callable[..., np.ndarray]  # takes the frame, then the amount if it has one
    amount: Amount | None


_VISIBILITY = Amount("a visibility in metres", float, 1, 100_000)
_SEVERITY = Amount("a whole severity", int, 1, 5)

EFFECTS = {
    "fog": Effect(atmosphere.fog, _VISIBILITY),
    "drifting_fog": Effect(atmosphere.drifting_fog, _VISIBILITY),
    "night": Effect(atmosphere.night, None),
    "rain": Effect(precipitation.rain, Amount("a rate in mm/h", float, 0.1, 1000)),
    "snow": Effect(precipitation.snow, _SEVERITY),
    "gaussian_noise": Effect(corruptions.gaussian_noise, _SEVERITY),
    "jpeg": Effect(corruptions.jpeg, _SEVERITY),
    "motion_blur": Effect(corruptions.motion_blur, _SEVERITY),
    "defocus_blur": Effect(corruptions.defocus_blur, _SEVERITY),
    "noise_sigma": Effect(corruptions.noise_sigma, Amount("a sigma in grey levels", float, 0, 255)),
    "blur_sigma": Effect(corruptions.blur_sigma, Amount("a sigma in pixels", float, 0.1, 100)),
}
