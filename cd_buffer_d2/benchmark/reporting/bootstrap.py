"""A finished stream's AP50 on resamples of its images."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import UserError
from ...evaluation.matches import COCO_DETECTIONS, Matches, match

RESAMPLES = 1000
_INPUTS = ("ground_truth.json", "coco_instances_results.json")


@dataclass(frozen=True)
class Bootstrap:
    matches: Matches
    resampled: np.ndarray  # (RESAMPLES,) values of AP50
    files: np.ndarray  # (N,) the number of each image's file, which repeated frames share

    def halves(self, order: Sequence[int]) -> np.ndarray:
        """(2, N) masks of the first and second half of the files, when the images come in this order."""
        files = list(dict.fromkeys(self.files[list(order)].tolist()))
        is_early = np.isin(self.files, files[: len(files) // 2])
        return np.stack([is_early, ~is_early])


def draws(file_names: Sequence[str]) -> np.ndarray:
    """(RESAMPLES, N): how often each of a stream's N images is drawn.

    The files' names are the seed. So all streams over the same photographs are paired, whatever their
    method, round or rendered weather, and other sets are independent. Copies of a file are drawn together.
    """
    numbers = {name: number for number, name in enumerate(dict.fromkeys(file_names))}
    generator = np.random.default_rng(zlib.crc32(json.dumps([Path(name).name for name in numbers]).encode()))
    counts = generator.multinomial(len(numbers), np.full(len(numbers), 1 / len(numbers)), RESAMPLES)
    return counts.astype(np.int32)[:, [numbers[name] for name in file_names]]


def bootstrap_of(folder: Path, has_unreadable: bool, max_detections: int = COCO_DETECTIONS) -> Bootstrap:
    truth, detections = read_scored(folder)
    left_out = set()
    if has_unreadable:  # only this file tells an unreadable image from one with no detection
        seen = {entry["image_id"] for entry in torch.load(folder / "instances_predictions.pth")}
        left_out = {image["id"] for image in truth["images"]} - seen
    matches = match(truth, detections, left_out, max_detections)
    names = [image["file_name"] for image in truth["images"]]
    return Bootstrap(matches, matches.ap50(draws(names)), np.unique(names, return_inverse=True)[1])


def read_scored(folder: Path) -> list[Any]:
    """The ground truth and the detections that the evaluator left in a stream's folder."""
    try:
        return [json.loads((folder / name).read_bytes()) for name in _INPUTS]
    except (OSError, json.JSONDecodeError) as error:
        raise UserError(f"{folder} has lost its detections or ground truth ({error}). Rerun it.") from error
