"""What a camera's user waits for: the wall clock from each BGR array to its boxes, from a cold start."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from detectron2.config import CfgNode
from tqdm import tqdm

from ...data import load_dataset, read_frame
from ...errors import UserError
from ...methods.restoration import clahe
from ...prediction.predictor import AdaptivePredictor
from ...video.decoding import decode
from ...video.inputs import is_video_file
from ...video.opening import open_file
from .clock import seconds_of
from .stock import StockPredictor, stock_predictor


@dataclass
class Timing:
    start_up: float  # seconds to build the predictor
    seconds: list[float] = field(default_factory=list)  # of each frame, the first included

    @property
    def mean(self) -> float:
        return float(np.mean(self.seconds))

    def percentile(self, percent: float) -> float:
        return float(np.percentile(self.seconds, percent))


def frames_of(target: str, limit: int) -> list[np.ndarray]:
    """The first frames of a dataset or a video, decoded beforehand."""
    if not is_video_file(target):
        return [read_frame(record) for record in load_dataset(target).records[:limit]]
    with open_file(target) as video:
        frames = list(islice((each.image for each in decode(video, target) if each.image is not None), limit))
    if not frames:
        raise UserError(f"No frame of {target} could be read. Give another video.")
    return frames


def adaptive_predictor(cfg: CfgNode) -> StockPredictor:
    return AdaptivePredictor(cfg, source=next(iter(cfg.DATASETS.TRAIN), None))


def clahe_predictor(cfg: CfgNode) -> StockPredictor:
    stock = stock_predictor(cfg)
    return lambda frame: stock(clahe(frame))


def time_stream(
    builders: Mapping[str, Callable[[], StockPredictor]], frames: Sequence[np.ndarray], device: str
) -> dict[str, Timing]:
    """The contenders take turns on each frame, so that a slow moment hits all."""
    predictors, timings = {}, {}
    for name, build in builders.items():
        start = time.perf_counter()
        predictors[name] = build()
        timings[name] = Timing(time.perf_counter() - start)
    # In a changing order: the first to meet a frame's size prepares kernels that the others then find.
    names, random = list(builders), np.random.default_rng(0)
    for frame in tqdm(frames, desc="timing", leave=False, disable=None):
        for index in random.permutation(len(names)):
            timings[names[index]].seconds.append(seconds_of(predictors[names[index]], frame, device))
    return timings
