"""The mildest correction: local contrast, for frames that lack it."""

import numpy as np

from ....scene.look import Look
from ...restoration import restore_contrast, restore_frames
from .base import Correction

# The strength falls from 1 to 0 over these ranges. Clear days lie above both, and raising them
# helps in milder weather at the cost of some clear frames.
DARK = (60.0, 80.0)
FLAT = (14.0, 22.0)


class Contrast(Correction):
    name = "contrast"
    mild = True

    def setup(self) -> None:
        self.hooks.append(restore_frames(self.model, _restored))

    def wants_update(self) -> bool:
        return False

    def suits(self, look: Look, steady: bool) -> bool:
        return strength_for(look) > 0


def strength_for(look: Look) -> float:
    """On a frame that is neither dark nor flat, more contrast only brings out snowflakes and texture."""
    return float(max(np.interp(look.brightness, DARK, (1, 0)), np.interp(look.contrast, FLAT, (1, 0))))


def _restored(frame: np.ndarray) -> np.ndarray:
    strength = strength_for(Look.of(frame))
    return restore_contrast(frame, strength) if strength else frame
