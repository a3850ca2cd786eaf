"""A toy detector finds red lamps in dark frames. Contrast mutes their colour, so it must be dropped."""

import cv2
import numpy as np
import pytest
import torch

from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.methods.auto.ledger import PATIENCE, RESTING_PERIOD


def night(seed, lamp_at=None):
    cells = np.random.default_rng(seed).normal(30, 8, (16, 32)).clip(0, 255).astype(np.uint8)
    frame = np.dstack([cv2.resize(cells, (128, 64), interpolation=cv2.INTER_NEAREST)] * 3)
    if lamp_at is not None:
        frame[20:26, lamp_at : lamp_at + 6] = (20, 20, 220)
    return frame


class LampFinder:
    def __init__(self, score, muted_share=0.0):
        self.score, self.muted_share, self.passes = score, muted_share, 0

    def __call__(self, images):
        self.passes += len(images)
        return [self._find(image[0] - image[2]) for image in images]

    def _find(self, redness):
        score = self.score * (1 if redness.max() > 0.6 else self.muted_share * (redness.max() > 0.2).item())
        left = float(redness.amax(0).argmax())
        count = int(score > 0)
        box = torch.tensor([[left, 20, left + 6, 26]])[:count]
        return {"boxes": box, "scores": torch.full((count,), score), "labels": torch.zeros(count).long()}


def lamps_found(frames, detector):
    predictor = AdaptivePredictor.from_module(detector, overrides=["TTA.TRACK", False])
    return [predictor(frame).scores.sum().item() for frame in frames]


@pytest.mark.parametrize("score", [0.9, 0.3, 0.03])
@pytest.mark.parametrize("period", [1, 10])
@pytest.mark.parametrize("camera", ["fixed", "photographs"])
def test_no_lamp_is_lost_however_rare_or_faint(score, period, camera):
    places = [step if step % period == period - 1 else None for step in range(80)]
    frames = [night(step * (camera != "fixed"), place) for step, place in enumerate(places)]
    expected = [0 if place is None else score for place in places]
    assert lamps_found(frames, LampFinder(score)) == pytest.approx(expected)


def test_an_empty_camera_rests_and_wakes_for_the_first_lamps():
    detector = LampFinder(0.9)
    frames = [night(step) for step in range(164)] + [night(step, 50) for step in range(6)]
    assert lamps_found(frames, detector)[164:] == pytest.approx([0.9] * 6)
    assert detector.passes <= len(frames) + PATIENCE + 140 / RESTING_PERIOD + 10


def test_on_video_contrast_must_show_a_gain():
    """Here it costs a little, as any change of a frame may."""
    photographs, video = ([night(step * apart, step) for step in range(40)] for apart in (1, 0))
    assert lamps_found(photographs, LampFinder(0.9, 0.98))[-20:] == pytest.approx([0.9 * 0.98] * 20)
    assert lamps_found(video, LampFinder(0.9, 0.98))[4:] == pytest.approx([0.9] * 36)
    assert lamps_found(video, LampFinder(0.6, 1.3))[-20:] == pytest.approx([0.6 * 1.3] * 20)
