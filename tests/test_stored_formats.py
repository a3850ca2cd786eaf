"""Files that a release wrote open in every later one. Never regenerate the fixtures; add a folder."""

import json
import shutil

import numpy as np
import pytest
import torch
from detectron2.modeling import build_model

import cd_buffer_cli
import tiny
from cd_buffer_d2 import AdaptivePredictor, TTATrainer, UserError, load_config
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.results import read_results
from cd_buffer_d2.video import read_detections

V1 = tiny.ROOT / "tests/fixtures/v1"
V2 = tiny.ROOT / "tests/fixtures/v2"  # for the model of V1


def counted_weights(cfg, path):
    """Weights from whole-number arithmetic, so that their hash is the same on every machine."""
    state = build_model(cfg).state_dict()
    for name, value in state.items():
        steps = (torch.arange(value.numel()) * 7 + len(name)).remainder(17).view(value.shape)
        positive = name.endswith(("running_var", "norm.weight"))
        value.copy_((steps + 4) / 32 if positive else (steps - 8) / 32)
    torch.save({"model": state}, path)


@pytest.fixture
def cfg(tmp_path):
    folder = shutil.copytree(V1, tmp_path / "v1")
    files = ["MODEL.WEIGHTS", tmp_path / "model.pth", "TTA.STATS", folder / "statistics.safetensors"]
    cfg = load_config(V1 / "model.yaml", [*files, "OUTPUT_DIR", folder / "run"])
    counted_weights(cfg, cfg.MODEL.WEIGHTS)
    return cfg


def test_a_run_state_resumes_on_its_statistics(cfg):
    trainer = TTATrainer(cfg, resume=True)
    assert (trainer.start_iter, trainer.detector.progress.updates, len(trainer.log.detections)) == (3, 3, 2)
    assert trainer.statistics["norm_inputs"]["images"] == 4
    rows = trainer.train()
    assert rows[0] == read_results(V1 / "run")[0]
    assert [(row["round"], row["images"], row["updates"]) for row in rows] == [(1, 4, 2), (2, 4, 2)]


def test_an_old_run_keeps_the_literal_mask_in_later_streams_and_later_resumes(cfg):
    first = TTATrainer(cfg, resume=True)
    first.checkpointing._save(3)
    trainer = TTATrainer(cfg, resume=True)
    assert not cfg.TTA.CD_BUFFER.LITERAL
    trainer.start_afresh("cd_buffer")
    trainer.detector.method.before_forward()
    scores = trainer.detector.method.scores
    gammas = torch.cat([site.norm.weight for site in scores.sites]).abs()
    assert torch.equal(scores.scores, gammas) and (scores.hard == 0).sum() == -(-len(gammas) // 20)


def test_an_adapted_state_loads_and_goes_on(cfg):
    predictor = AdaptivePredictor(cfg, method="cd_buffer_plus")
    predictor.load(V1 / "adapted.safetensors")
    saved = predictor.shift
    predictor(read_frame(load_dataset(cfg.DATASETS.TEST[0]).records[-1]))  # the frame it saw last
    assert saved > 1
    assert np.isclose(predictor.shift, saved)


def test_with_no_method_named_an_old_state_continues_as_it_was_until_a_reset(cfg):
    cfg.TTA.METHOD = None
    named, unnamed = AdaptivePredictor(cfg, method="cd_buffer_plus"), AdaptivePredictor(cfg)
    frame = read_frame(load_dataset(cfg.DATASETS.TEST[0]).records[0])
    for predictor in (named, unnamed):
        predictor.load(V1 / "adapted.safetensors")
        predictor.freeze()
    tiny.assert_same_detections([unnamed(frame)], [named(frame)])
    assert unnamed.method == "cd_buffer_plus" and "channels" in unnamed.status.corrections
    unnamed.reset()
    assert unnamed.method == "auto"
    tiny.assert_same_detections([unnamed(frame)], [AdaptivePredictor(cfg, method="none")(frame)], 1e-6)
    with pytest.raises(UserError, match=r"other TTA\.METHOD"):
        AdaptivePredictor(cfg, method="auto").load(V1 / "adapted.safetensors")


def test_newer_results_are_refused(tmp_path):
    (tmp_path / "results.json").write_text(json.dumps({"version": 2, "results": []}))
    with pytest.raises(UserError, match="Upgrade"):
        read_results(tmp_path)


def test_cd_buffer_plus_corrects_frames_rounded_as_the_first_release_rounded_them(cfg):
    """It undid the model's normalisation. The last bit picks a level's step of the tone table."""
    cfg.MODEL.PIXEL_STD = [57.375, 57.12, 58.395]
    cfg.TTA.STATS, frame, seen = "", read_frame(load_dataset(cfg.DATASETS.TEST[0]).records[0]), []
    predictor = AdaptivePredictor(cfg, source=tiny.SOURCE, method="cd_buffer_plus")
    predictor._detector.method.gated = False
    predictor._detector.method.on_frames[0].register_forward_pre_hook(lambda _, args: seen.extend(args[0]))
    predictor(frame)
    image = predictor._mapper.prepare(frame)["image"].float()
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in (cfg.MODEL.PIXEL_MEAN, cfg.MODEL.PIXEL_STD))
    assert torch.equal(seen[0], (image - mean) / std * std + mean)
    assert not torch.equal(seen[0], image)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("auto", {}),
        ("auto_with_source", {"source": "scenes_train+limit=4"}),
        ("auto_thorough", {"method": "auto_thorough"}),
        ("guarded_clahe", {"method": "clahe"}),
    ],
)
def test_a_guard_state_of_the_second_release_goes_on_with_its_verdicts(cfg, name, arguments):
    cfg.TTA.METHOD, cfg.TTA.STATS, cfg.TTA.GUARD = None, "", True
    expected = json.loads((V2 / "next_frame.json").read_text())[name]
    frame = read_frame(load_dataset("scenes_val+limit=14+fog=40").records[-1])
    predictor = AdaptivePredictor(cfg, **arguments)
    predictor.load(V2 / f"{name}.safetensors")
    predictor.freeze()
    found = predictor(frame)
    assert predictor.shift == pytest.approx(expected["shift"])
    assert list(predictor.status.corrections) == expected["corrections"]
    if name != "auto_thorough":  # whose second look then lowered scores that it should have kept
        assert found.scores.tolist() == pytest.approx(expected["scores"], abs=1e-4)
        np.testing.assert_allclose(found.pred_boxes.tensor, expected["boxes"], atol=0.01)
    predictor.freeze(False)
    assert len(predictor(frame))


def test_a_stopped_run_of_the_second_release_resumes(cfg, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V2, tmp_path / "v2"))
    before = read_detections("stopped/detections.json")
    assert (len(before["frames"]), before["complete"]) == (4, False)
    model = ["--config-file", str(V1 / "model.yaml"), "--weights", cfg.MODEL.WEIGHTS]
    run = "--method auto --classes car,person --input input.mp4 --output stopped --resume"
    cd_buffer_cli.main(["predict", *model, *run.split()])
    after = read_detections("stopped/detections.json")
    assert after["complete"] and [entry["frame"] for entry in after["frames"]] == list("01234567")
    assert after["frames"][:4] == before["frames"]
