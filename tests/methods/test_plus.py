"""cd_buffer_plus: each correction undoes a known distortion, and the tracker follows the weather."""

import shutil

import cv2
import numpy as np
import pytest
import torch

import tiny
from cd_buffer_d2 import METHOD_REGISTRY, AdaptivePredictor, UserError
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.methods.plus.evidence import Evidence
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.modeling.building import build_source_model

CLEAR = "scenes_train+limit=48"
PLUS = ["TTA.METHOD", "cd_buffer_plus", "INPUT.MIN_SIZE_TEST", 96, "INPUT.MAX_SIZE_TEST", 256]


@pytest.fixture(scope="module")
def source(tiny_config):
    return tiny.online(tiny_config(*PLUS), source=CLEAR).source


@pytest.fixture
def plus(tiny_config, source):
    def make(*overrides):
        cfg = tiny_config(*PLUS, *overrides)
        return OnlineDetector(resolved(cfg), build_source_model(cfg), source)

    return make


@pytest.fixture(scope="module")
def clear():
    return [read_frame(record) for record in load_dataset("scenes_val+limit=32").records]


def as_inputs(frames):
    return [{"image": torch.from_numpy(np.float32(frame).round()).permute(2, 0, 1)} for frame in frames]


def veiled(frame):
    transmission = np.linspace(0.15, 0.8, frame.shape[1])[:, None]
    return frame * transmission + 210 * (1 - transmission)


def darkened(frame):
    return 100 * (frame / 255) ** 1.5


def blurred(frame):
    return cv2.GaussianBlur(frame, (0, 0), 1.2)


def error_left(detector, clear, distort):
    """The squared error of what the backbone gets, as a share of the distorted frames'."""
    model, seen = detector.model, []
    model.layout.trunk.stem.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    distorted = as_inputs(map(distort, clear))
    detector.step(distorted)
    truth, before = (
        torch.stack([entry["image"] for entry in inputs]) for inputs in (as_inputs(clear), distorted)
    )
    after = seen[0] * model.pixel_std + model.pixel_mean
    return (after - truth).square().mean() / (before - truth).square().mean()


@pytest.mark.parametrize(
    ("distort", "unneeded", "limit"),
    [(veiled, [], 0.1), (darkened, [], 0.02), (blurred, ["TONE", "REGIONS"], 0.7)],
)
def test_it_undoes_a_distortion_from_the_first_batch(plus, clear, distort, unneeded, limit):
    detector = plus(*tiny.pairs({f"TTA.PLUS.{part}": False for part in unneeded}))
    assert error_left(detector, clear, distort) < limit
    if not unneeded:
        assert bool(detector.method.on_frames[0].by_region) == (distort is veiled)


def test_channels_get_the_sources_moments(plus, tiny_config):
    off = tiny.pairs({f"TTA.PLUS.{part}": False for part in ("TONE", "REGIONS", "SPECTRUM")})
    adapted, unadapted, outputs = plus(*off, "TTA.PLUS.CAUTION", 0), plus("TTA.METHOD", "none"), []
    frames = [read_frame(record) for record in load_dataset(CLEAR).records]
    for detector, shown in ((adapted, map(darkened, frames)), (unadapted, frames)):
        detector.model.layout.norms[8].on_output(lambda y: outputs.append(torch.var_mean(y, (0, 2, 3))))
        detector.step(as_inputs(shown))
    torch.testing.assert_close(*outputs, rtol=0.1, atol=0.01)


def test_the_shrinkage_by_hand():
    # Chance is 2^2 * 3 * (1/50 + 0.02) = 0.48, so 0.6 vanishes and 1.2 keeps 1 - (0.48 / 1.44)^2.
    shrunk = Evidence(count=50, caution=2).significant(torch.tensor([0.6, -1.2]), 3.0)
    assert shrunk.tolist() == pytest.approx([0, -1.2 * 8 / 9])


def test_it_follows_the_weather_and_returns_to_the_source_model(plus, clear):
    detector, unadapted = plus(), plus("TTA.METHOD", "none")
    for weather in (None, veiled, darkened, None):
        inputs = as_inputs(map(weather, clear[:12]) if weather else clear[:12])
        found = [detector.step([entry]) for entry in inputs][-1]
        if weather:
            assert detector.metrics["shift"] > 1
            assert 8 <= detector.metrics["frames"] <= 12  # none from the weather before
        else:
            assert detector.metrics["shift"] < 1
            tiny.assert_same_detections(found, unadapted.step(inputs[-1:]), 1e-6)


def test_a_repeated_frame_is_no_new_evidence_but_a_change_in_its_weather_is(plus, clear):
    detector, noise = plus(), np.random.default_rng(0)
    for frame in clear[:3]:
        detector.step(as_inputs(darkened(frame) + noise.normal(0, 0.3, frame.shape) for _ in range(6)))
    assert detector.metrics["frames"] == 3
    detector.step(as_inputs([clear[2]]))
    assert detector.metrics["frames"] == 0


def test_without_clear_images_it_needs_real_bn_statistics(tiny_config, clear):
    dark = [np.uint8(darkened(frame)) for frame in clear[:4]]
    predictor = AdaptivePredictor(tiny_config(*PLUS[:2]))
    adapted, unadapted = predictor(dark), AdaptivePredictor(tiny_config(), method="none")(dark)
    assert predictor.shift is None
    assert predictor.status.corrections == ("channels",)
    assert adapted[0].scores.tolist() != unadapted[0].scores.tolist()
    for variant in ("folded", "swin"):
        with pytest.raises(UserError, match="50 unlabelled clear"):
            AdaptivePredictor(tiny_config(*PLUS[:2], variant=variant))
        with_source = AdaptivePredictor(tiny_config(*PLUS[:2], variant=variant), source=tiny.SOURCE)
        assert all(found.scores.isfinite().all() for found in with_source(dark))
        assert with_source.shift > 1


def test_the_ablations_learnt_buffers_run_on_top(tiny_config, clear, tmp_path, monkeypatch):
    monkeypatch.setattr(METHOD_REGISTRY, "_obj_map", dict(METHOD_REGISTRY))
    plugin = shutil.copy(tiny.ROOT / "docs/examples/plus_with_buffers.py", str(tmp_path))
    detector = tiny.online(
        tiny_config(
            *PLUS, "TTA.PLUGINS", [plugin], "TTA.METHOD", "plus_with_buffers", "TTA.CD_BUFFER.RELATIVE", False
        )
    )
    detector.step(as_inputs(map(darkened, clear[:4])))
    assert detector.method.scalars["frames"] == 4
    assert detector.metrics["loss_align"] > 0
