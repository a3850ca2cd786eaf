"""What every weather effect is given, and the arithmetic they share."""

from dataclasses import dataclass

import cv2
import numpy as np


@dataclass(frozen=True)
class Backdrop:
    image: np.ndarray  # (H, W, 3) BGR uint8
    depth: np.ndarray  # (H, W) float32 metres
    random: np.random.Generator


def blend(image: np.ndarray, colour: float, kept: np.ndarray) -> np.ndarray:
    """Keep the (H, W) float32 share `kept` of each pixel, and fill the rest with the grey `colour`."""
    return cv2.blendLinear(image, np.full_like(image, colour), kept, 1 - kept)


def add_noise(values: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    """uint8 from `values` of any type, rounded and clipped."""
    noise = random.standard_normal(values.shape, dtype=np.float32)
    return cv2.addWeighted(values, 1, noise, sigma, 0, dtype=cv2.CV_8U)
