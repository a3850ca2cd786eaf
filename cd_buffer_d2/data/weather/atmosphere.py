"""Fog and darkness."""

import cv2
import numpy as np

from ..images import UnreadableImage, read_image, size_of, size_text
from .frame import Backdrop, add_noise, blend

AIRLIGHT = 200  # the grey of endless fog, as in Weather KITTI
_OPTICAL_DEPTH_AT_VISIBILITY = 2.996  # -ln(0.05): 5% of the contrast is left
_PATCHINESS, _DRIFT = 0.5, 0.35  # standard deviations of the log density, within a frame and between frames
_NIGHT_CURVE = (255 * 0.35 * (np.arange(256) / 255) ** 1.6).astype(np.float32)
_NIGHT_NOISE_SIGMA = 3


def fog(frame: Backdrop, visibility: float) -> np.ndarray:
    """Koschmieder's scattering model, at a `visibility` in metres."""
    return blend(frame.image, AIRLIGHT, np.exp(frame.depth * (-_OPTICAL_DEPTH_AT_VISIBILITY / visibility)))


def drifting_fog(frame: Backdrop, visibility: float) -> np.ndarray:
    """Fog whose density, patches and grey differ in every frame, around a `visibility` in metres."""
    random = frame.random
    patches = random.normal(0, _PATCHINESS, (3, 6)).astype(np.float32)
    log_density = cv2.resize(patches, size_of(frame.image), interpolation=cv2.INTER_CUBIC)
    grey, log_density = int(random.integers(170, 231)), log_density + np.float32(random.normal(0, _DRIFT))
    depth = frame.depth * np.exp(log_density)
    return blend(frame.image, grey, np.exp(depth * (-_OPTICAL_DEPTH_AT_VISIBILITY / visibility)))


def fog_from_transmittance(frame: Backdrop, path: str) -> np.ndarray:
    """Weather KITTI's fog from one of its transmittance maps. Like its toolkit, this rounds down."""
    transmittance = read_image(path) / 255
    if transmittance.shape != frame.image.shape:
        raise UnreadableImage(f"{path} must be {size_text(size_of(frame.image))}. Download it again.")
    return (frame.image * transmittance + AIRLIGHT * (1 - transmittance)).astype(np.uint8)


def night(frame: Backdrop) -> np.ndarray:
    return add_noise(cv2.LUT(frame.image, _NIGHT_CURVE), _NIGHT_NOISE_SIGMA, frame.random)
