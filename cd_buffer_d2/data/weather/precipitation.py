"""Rain and snow: a haze of particles too small to see, and over it the ones that show.

Particles are sized by the image's height, so a frame looks alike at any resolution.
"""

from typing import NamedTuple

import cv2
import numpy as np

from .atmosphere import fog
from .frame import Backdrop, blend

_REFERENCE_HEIGHT = 352
_SUBPIXEL_BITS = 4


class _Layer(NamedTuple):
    """The particles at one distance. Lengths are pixels at the reference height."""

    number: float  # in a square as wide as the image is high
    length: float
    thickness: float
    opacity: float


_RAIN_AT_100_MM = (_Layer(330, 10, 1, 0.22), _Layer(90, 24, 1, 0.3), _Layer(14, 55, 2, 0.28))
_SNOW_AT_SEVERITY_1 = (_Layer(160, 1, 1, 0.7), _Layer(40, 2.5, 2, 0.8), _Layer(5, 5, 5, 0.65))
_SNOW_VISIBILITIES = (1000, 600, 400, 280, 200)  # metres, by severity


def rain(frame: Backdrop, rate: float) -> np.ndarray:
    """Rain of `rate` mm/h."""
    extinction = 0.312 * rate**0.67 / 1000  # per metre (Tremblay et al. 2020)
    airlight = min(1.5 * cv2.mean(frame.image.reshape(len(frame.image), -1))[0], 220)  # dark at night
    hazy = blend(frame.image, airlight, np.exp(frame.depth * -extinction))
    density = (rate / 100) ** 0.6
    return blend(hazy, min(airlight + 90, 240), _uncovered(frame, _RAIN_AT_100_MM, density, sway=0.04))


def snow(frame: Backdrop, severity: int) -> np.ndarray:
    hazy = fog(frame, _SNOW_VISIBILITIES[severity - 1])
    return blend(hazy, 250, _uncovered(frame, _SNOW_AT_SEVERITY_1, density=severity, sway=0.4))


def _uncovered(frame: Backdrop, layers: tuple[_Layer, ...], density: float, sway: float) -> np.ndarray:
    """(H, W) share of each pixel that no particle hides. `sway` spreads their directions, in radians."""
    height, width = frame.depth.shape
    scale = height / _REFERENCE_HEIGHT
    wind = frame.random.uniform(-0.3, 0.3)
    uncovered = np.ones((height, width), np.float32)
    for layer in layers:
        count = round(layer.number * density * width / height)
        centres = frame.random.random((count, 2)) * (width, height)
        angles = frame.random.normal(wind, sway, count)
        lengths = layer.length * scale * frame.random.uniform(0.5, 1.5, (count, 1))
        reach = np.stack([np.sin(angles), np.cos(angles)], axis=1) * lengths / 2
        ends = np.stack([centres - reach, centres + reach], axis=1)  # (count, 2 ends, xy)

        thickness = layer.thickness * scale
        canvas = np.zeros((height, width), np.uint8)
        lines = list((ends * 2**_SUBPIXEL_BITS).astype(np.int32))
        cv2.polylines(canvas, lines, False, 255, max(int(thickness), 1), cv2.LINE_AA, _SUBPIXEL_BITS)
        cover = cv2.GaussianBlur(canvas, (0, 0), 0.4 * max(thickness, 1))
        opacity = layer.opacity * min(thickness, 1)  # what is thinner than a pixel is drawn fainter
        uncovered *= 1 - cover * np.float32(opacity / 255)
    return uncovered
