"""What the step promises for any registered method."""

import copy

import numpy as np
import pytest
import torch

import tiny
from cd_buffer_d2.data.configured import stream_mapper
from cd_buffer_d2.pipeline import attach_method

STATELESS = ("none", "clahe")


@pytest.fixture(scope="module", params=tiny.METHODS)
def shared(request, tiny_config):
    return tiny.online(tiny_config("TTA.METHOD", request.param, "TTA.LR", 0.003, *tiny.UNSURE_TEACHER))


@pytest.fixture
def detector(shared):
    return attach_method(shared.cfg, shared.source_model(), shared.source)


@pytest.fixture(scope="module")
def batches(tiny_config):
    return tiny.batches(tiny_config())


def snapshot(detector):
    tensors, values = detector.state()
    everything = tensors | detector.model.state_dict()
    return {name: value.clone() for name, value in everything.items()}, [
        dict(each["scalars"]) for each in (values, *values.values()) if "scalars" in (each or ())
    ]


def assert_same_state(detector, expected):
    torch.testing.assert_close(snapshot(detector), expected, rtol=0, atol=0)


def test_reset_restores_it_exactly(detector, batches):
    start = snapshot(detector)
    first = [found for batch in batches[:2] for found in detector.step(batch)]
    assert detector.progress.updates == (0 if detector.cfg.TTA.METHOD in STATELESS else 2)
    detector = tiny.afresh(detector)
    assert_same_state(detector, start)
    tiny.assert_same_detections([found for batch in batches[:2] for found in detector.step(batch)], first)


def test_a_saved_state_continues_the_same(detector, batches):
    detector.step(batches[0])
    tensors, values = detector.state()
    saved = {name: value.clone().contiguous() for name, value in tensors.items()}
    values = copy.deepcopy(values)
    expected, state = detector.step(batches[1]), snapshot(detector)
    detector = tiny.afresh(detector)
    detector.load_state(saved, values)
    tiny.assert_same_detections(detector.step(batches[1]), expected)
    assert_same_state(detector, state)


def test_bad_frames_and_frozen_passes_change_nothing(detector, batches):
    prepare = stream_mapper(detector.cfg).prepare
    blank = [prepare(np.full((96, 256, 3), value, np.uint8)) for value in (0, 255, (10, 200, 90))]
    speck = prepare(np.arange(48, dtype=np.uint8).reshape(4, 4, 3))
    poisoned = [entry | {"image": entry["image"] * torch.nan} for entry in batches[1]]
    detector.step(batches[0])
    state, expected = snapshot(detector), detector.predict(batches[2])
    for bad in (blank, [speck], poisoned):
        assert len(detector.step(bad)) == len(bad)
    assert detector.progress.skipped == (2 if detector.cfg.TTA.METHOD in STATELESS else 3)
    assert_same_state(detector, state)
    tiny.assert_same_detections(detector.predict(batches[2]), expected)


def test_a_blank_frame_does_not_disturb_its_batch(detector, batches):
    black = stream_mapper(detector.cfg).prepare(np.zeros((96, 256, 3), np.uint8))
    expected, state = detector.step(batches[0]), snapshot(detector)
    detector = tiny.afresh(detector)
    tiny.assert_same_detections(detector.step([black, *batches[0]])[1:], expected)
    assert_same_state(detector, state)


def test_one_image_mixed_sizes_and_no_detections(detector, batches, monkeypatch):
    narrow = batches[1][0] | {"image": batches[1][0]["image"][:, :40, :70]}
    assert len(detector.step(batches[0][:1])) == 1
    assert len(detector.step([narrow, *batches[1][1:]])) == 4
    for run in detector.guard.runs if hasattr(detector, "guard") else [detector]:
        monkeypatch.setattr(run.model.roi_heads.box_predictor, "test_score_thresh", 1.0)
    assert [len(found) for found in detector.step(batches[2])] == [0] * 4
    assert detector.progress.skipped == 0


def test_a_non_finite_gradient_is_skipped(tiny_config, batches):
    detector = tiny.online(tiny_config("TTA.METHOD", "cd_buffer_light"))
    state = snapshot(detector)
    detector.method.scores.scores.register_hook(lambda gradient: gradient * torch.inf)
    detector.step(batches[0])
    assert (detector.progress.updates, detector.progress.skipped) == (0, 1)
    assert_same_state(detector, state)
