"""Files that a release wrote open in every later one. Never regenerate the fixtures; add a folder."""

import json
import shutil
import tarfile

import numpy as np
import pytest
import torch
from detectron2.modeling import build_model

import cd_buffer_cli
import tiny
import toy_camera as toy
from cd_buffer_d2 import AdaptivePredictor, TTATrainer, UserError, learn, load_config
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.storage.results import read_results
from cd_buffer_d2.video import read_detections

V1 = tiny.ROOT / "tests/fixtures/v1"
V2 = tiny.ROOT / "tests/fixtures/v2"  # for the model of V1
V3 = tiny.ROOT / "tests/fixtures/v3"  # for that model too, and for the toy camera's
EXPECTED = json.loads((V3 / "expected.json").read_text())  # what the third release went on to find
TOY = f"{toy.__file__}:build"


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
    assert trainer.detector.source["norm_inputs"]["images"] == 4
    rows = trainer.train()
    assert rows[0] == read_results(V1 / "run")[0]
    assert [(row["round"], row["images"], row["updates"]) for row in rows] == [(1, 4, 2), (2, 4, 2)]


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


def test_a_run_of_the_second_release_keeps_to_the_files_that_it_saw(cfg, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(V2, tmp_path / "v2"))
    shutil.copy("input.mp4", "input.264")
    model = ["--config-file", str(V1 / "model.yaml"), "--weights", cfg.MODEL.WEIGHTS]
    run = "--method auto --classes car,person --input input.* --output stopped --resume"
    cd_buffer_cli.main(["predict", *model, *run.split()])
    assert "Left out: input.264" in capsys.readouterr().out
    assert len(read_detections("stopped/detections.json")["frames"]) == 8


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


def test_an_old_run_keeps_the_literal_mask_in_later_streams_and_later_resumes(cfg):
    first = TTATrainer(cfg, resume=True)
    first.checkpointing.save(3)
    trainer = TTATrainer(cfg, resume=True)
    trainer.start_afresh("cd_buffer")
    assert trainer.detector.cfg.TTA.CD_BUFFER.LITERAL and not cfg.TTA.CD_BUFFER.LITERAL


def assert_found(found, expected):
    assert found.scores.tolist() == pytest.approx(expected["scores"], abs=2e-4)
    np.testing.assert_allclose(found.pred_boxes.tensor, expected["boxes"], atol=0.02)


@pytest.mark.parametrize("name", ["cd_buffer", "cd_buffer_literal"])
@pytest.mark.parametrize("source", ["scenes_train+limit=4", None])
def test_a_cd_buffer_state_of_the_third_release_learns_on_as_it_began(cfg, name, source):
    frames = [read_frame(record) for record in load_dataset("scenes_val+limit=12+night").records]
    predictor = AdaptivePredictor(cfg, source=source, overrides=["TTA.LR", 0.01])
    predictor.load(V3 / f"{name}.safetensors")
    found = [predictor(frames[start : start + 2]) for start in (4, 6, 8, 10)]
    assert_found(found[-1][0], EXPECTED[name])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("run", {"TTA.LR": 0.01, "TTA.CONTINUAL": False, "TTA.ROUNDS": 3}),
        (
            "tracked_run",
            {
                "TTA.METHOD": "auto_thorough",
                "DATASETS.TEST": ("scenes_val+limit=1+night+repeat=10",),
                "TTA.ROUNDS": 1,
            },
        ),
    ],
)
def test_a_run_of_the_third_release_ends_as_an_unbroken_one_did(cfg, tmp_path, name, settings):
    cfg.merge_from_list(
        [*tiny.pairs(settings), "OUTPUT_DIR", str(shutil.copytree(V3 / name, tmp_path / name))]
    )
    trainer = TTATrainer(cfg, resume=True)
    assert trainer.start_iter == 3
    [found] = tiny.detections_in(tmp_path / name / trainer.train()[-1]["folder"]).values()
    # That release tracked on resized frames, so its later scores are not today's.
    count = None if name == "run" else 4
    assert {box["image_id"] for box in found} == {box["image_id"] for box in EXPECTED[name]}
    scores, expected = ([box["score"] for box in boxes[:count]] for boxes in (found, EXPECTED[name]))
    assert scores == pytest.approx(expected, abs=2e-3)


def test_learnt_states_of_the_third_release_give_its_detections():
    """Rounding breaks the toy's ties: among its background's faint boxes, and between a car's two cells."""
    cut, cell = 0.05, 8
    predictor = AdaptivePredictor(TOY, method="none", min_score=cut)
    predictor.load(V3 / "learnt/state.safetensors")
    found, scores = predictor(toy.frame(106)), np.array(EXPECTED["learnt"]["scores"])
    boxes = np.array(EXPECTED["learnt"]["boxes"])[scores > cut]
    assert len(found) == len(toy.LAMPS) + 2
    car = np.abs(boxes[:, :2] - toy.cars_at(106)[1]).sum(1).argmin()  # it stands midway between two cells
    if found.pred_boxes.tensor[car, 0] > boxes[car, 0] + cell / 2:
        boxes[car, ::2] += cell
    assert_found(found, {"scores": scores[scores > cut].tolist(), "boxes": boxes})

    predictor = AdaptivePredictor(TOY, min_score=3 * cut)  # the tracker looks below the cut
    predictor.load(V3 / "with_learnt.safetensors")
    tracked, expected = predictor(toy.frame(106), time=106 / 8), EXPECTED["with_learnt"]
    lifted = dict(zip(tracked.track_ids.tolist(), tracked.scores.tolist(), strict=True))
    released = dict(zip(expected["track_ids"][:3], expected["scores"][:3], strict=True))
    assert lifted == pytest.approx(released, abs=0.03)
    assert tracked.model_scores.max().item() == pytest.approx(scores.max(), abs=2e-4)


def test_the_third_releases_stopped_runs_resume_and_its_outcome_opens(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V3, tmp_path / "v3"))
    before = read_detections("stopped/detections.json")["frames"]
    cd_buffer_cli.main(
        ["predict", "--model", TOY, *["--input", "night.mp4", "--output", "stopped", "--resume"]]
    )
    after = read_detections("stopped/detections.json")["frames"]
    assert after[:6] == before and len(after) == 70
    assert {box["track_id"] for box in after[6]["detections"]} & {
        box["track_id"] for box in before[5]["detections"]
    }

    finished = learn(TOY, "night.mp4", "learnt", mode="resume")
    assert finished.gained and (finished.frames, finished.steps) == (70, 60)
    with tarfile.open("learning.tar.xz") as archive:
        archive.extractall(filter="data")
    assert learn(TOY, "night.mp4", "learning", steps=60, mode="resume").gained
