"""CLAHE: each frame's local contrast is raised before the detector sees it. Nothing carries over."""

from functools import partial

from ...config.keys import method_keys
from ..registry import METHOD_REGISTRY
from ..restoration import clahe, restore_frames
from .base import Baseline

KEYS = method_keys("CLAHE")
# The tallest bin of a tile's histogram, as a multiple of the mean. 0: no limit.
KEYS.CLIP = 2.0


@METHOD_REGISTRY.register()
class Clahe(Baseline):
    name = "clahe"
    ranges = {"CLAHE.CLIP": (0,)}

    def setup(self) -> None:
        self.hooks.append(restore_frames(self.model, partial(clahe, clip=self.cfg.TTA.CLAHE.CLIP)))

    def wants_update(self) -> bool:
        return False
