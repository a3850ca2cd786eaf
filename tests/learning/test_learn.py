"""`learn` from end to end, and its state in a predictor."""

import copy
import json

import cv2
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import tiny
import toy_camera as toy
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, UserError, learn
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.learning import student
from cd_buffer_d2.learning.teacher import Observer
from cd_buffer_d2.video import read_detections

MODEL = f"{toy.__file__}:build"
STEPS = 60


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return toy.write_frames(tmp_path_factory.mktemp("night") / "night", range(70))


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    return toy.write_frames(tmp_path_factory.mktemp("later"), range(100, 120))


@pytest.fixture(scope="module")
def learnt(night, later, tmp_path_factory):
    return learn(MODEL, night, tmp_path_factory.mktemp("learnt"), steps=STEPS, labels=later)


def answers(frames, state=None, method="none"):
    predictor = AdaptivePredictor(MODEL, method=method)
    if state:
        predictor.load(state)
    return [predictor(frame) for frame in frames]


def assert_same_state(first, second):
    torch.testing.assert_close(load_file(first), load_file(second), rtol=0, atol=0)


def test_learning_raises_the_true_ap_on_later_frames(learnt):
    assert learnt.gained and learnt.recognised == 1
    assert learnt.scores.before < 70 and learnt.scores.after > learnt.scores.before + 15


def test_the_two_commands_work_on_a_video(tmp_path, capsys):
    video, output = toy.write_video(tmp_path / "night.mp4", 70), tmp_path / "learnt"
    words = ["--model", MODEL, "--classes", "car", "--input", str(video)]
    main(["learn", *words, "--output", str(output), "--steps", str(STEPS)])
    printed = capsys.readouterr().out
    assert "no guard" in printed and printed.splitlines()[-1].startswith("A gain was shown")
    names = ["labels", "model.pth", "outcome.json", "report.html", "state.safetensors"]
    assert sorted(each.name for each in output.iterdir()) == names
    assert (output / "report.html").read_text().count("data:image/jpeg") == 12
    assert (
        "Model-labelled"
        in json.loads((output / "labels/annotations.json").read_text())["info"]["description"]
    )
    records = load_dataset(output / "labels").records
    errors = [
        np.abs(np.subtract(toy.cars_at(index), box["bbox"][:2])).max(1).min()
        for index, record in enumerate(records)
        for box in record["annotations"]
    ]
    assert len(records) == 70 and len(errors) > 50 and max(errors) < 6

    main(["learn", *words, "--output", str(output), "--resume"])
    assert capsys.readouterr().out == printed
    with pytest.raises(SystemExit, match="earlier run"):
        main(["learn", *words, "--output", str(output)])

    boxes, state = tmp_path / "boxes", str(output / "state.safetensors")
    main(["predict", *words, "--output", str(boxes), "--state", state, "--max-frames", "3"])
    main(["predict", *words, "--output", str(boxes), "--resume", "--max-frames", "6"])
    frames = read_detections(boxes / "detections.json")["frames"]
    assert [each["corrections"] for each in frames] == [["learnt weights"]] * 6
    assert any(box.get("track_id") for box in frames[-1]["detections"])


@pytest.mark.parametrize("method", ["none", "auto"])
@pytest.mark.parametrize("scene", [{"light": 1.5}, {"camera": 1}], ids=str)
def test_the_morning_and_another_camera_get_the_source_model(learnt, method, scene):
    frames = [toy.frame(index, **scene) for index in range(3)]
    tiny.assert_same_detections(answers(frames, learnt.state, method), answers(frames, None, method))


def test_a_batch_is_shared_out_and_the_written_model_gives_the_learnt_detections(learnt):
    own, other = toy.frame(200), toy.frame(200, camera=1)
    plain = toy.build()
    plain.load_state_dict(torch.load(learnt.model))
    expected = [AdaptivePredictor.from_module(plain, method="none")(own), *answers([other])]
    predictor = AdaptivePredictor(MODEL, method="none")
    predictor.load(learnt.state)
    tiny.assert_same_detections(copy.deepcopy(predictor)([own, other]), expected, 1e-5)
    predictor.reset()
    tiny.assert_same_detections([predictor(own)], answers([own]))


def test_learning_again_adds_a_condition_and_keeps_the_old_one(learnt, tmp_path):
    footage = toy.write_frames(tmp_path / "yard", range(70), camera=1)
    both = learn(MODEL, footage, tmp_path / "both", state=learnt.state, steps=STEPS)
    assert both.conditions == ["night", "yard"]
    old, new = toy.frame(200), toy.frame(200, camera=1)
    tiny.assert_same_detections(answers([old], both.state), answers([old], learnt.state))
    assert answers([new], both.state)[0].scores.max() > answers([new])[0].scores.max()


def test_a_bad_teacher_is_rejected_and_nothing_changes(night, later, tmp_path):
    outcome = learn(MODEL, night, tmp_path, teacher=f"{MODEL}_cross_eyed", steps=STEPS, labels=later)
    before, after = outcome.verdict.on_teachers_tracks
    assert after > before + 20, "the student has learnt what it was taught"
    assert "loses objects" in str(outcome.verdict) and not outcome.gained
    assert outcome.scores.student < outcome.scores.before == outcome.scores.after
    frames = [toy.frame(200)]
    tiny.assert_same_detections(answers(frames, outcome.state), answers(frames))
    torch.testing.assert_close(torch.load(outcome.model), toy.build().state_dict())


def test_a_stopped_run_resumes_to_the_same_state_with_no_labels_to_steer_it(
    learnt, night, tmp_path, monkeypatch
):
    step = student.Student._step

    def stopping(self, *arguments):
        if self.steps == 25:
            raise KeyboardInterrupt
        step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(student, "SAVE_SECONDS", 0)
        patch.setattr(student.Student, "_step", stopping)
        learn(MODEL, night, tmp_path, steps=STEPS)
    with pytest.raises(UserError, match="other --steps"):
        learn(MODEL, night, tmp_path, steps=5, mode="resume")
    calls, observe = [], Observer.__call__
    monkeypatch.setattr(student.Student, "_step", lambda *given: calls.append("step") or step(*given))
    monkeypatch.setattr(Observer, "__call__", lambda *given: calls.append("pass") or observe(*given))
    outcome = learn(MODEL, night, tmp_path, steps=STEPS, mode="resume")
    assert (calls.count("step"), calls.count("pass")) == (STEPS - 25, 2 * outcome.held_out)
    assert_same_state(outcome.state, learnt.state)


def test_a_time_budget_ends_the_training(night, tmp_path):
    assert 0 < learn(MODEL, night, tmp_path, minutes=0.01, steps=10**6).steps < 1000


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (lambda: map(toy.frame, range(20)), "too few frames in"),
        (lambda: (toy.frame(0, camera=n) for n in range(60)), "unrelated photographs: too few frames"),
        (lambda: [toy.frame(0, cars=False)] * 60, "no objects.*too few frames"),
    ],
    ids=["short", "photographs", "empty"],
)
def test_unfit_footage_is_named_before_any_training(frames, message, tmp_path, monkeypatch):
    monkeypatch.delattr(student.Student, "train")
    for index, frame in enumerate(frames()):
        cv2.imwrite(str(tmp_path / f"{index}.jpg"), frame)
    with pytest.raises(UserError, match=message):
        learn(MODEL, tmp_path, tmp_path / "learnt")
    assert not (tmp_path / "learnt").exists()


def test_what_cannot_work_is_refused(learnt, night, tmp_path):
    with pytest.raises(UserError, match="no gradients"):
        learn(f"{MODEL}_detached", night, tmp_path)
    with pytest.raises(UserError, match="none of the classes bus"):
        learn(MODEL, night, tmp_path, teacher=MODEL, overrides=["MODEL.CLASS_NAMES", ["bus"]])
    with pytest.raises(UserError, match="is not empty"):
        learn(MODEL, night, night)
    with pytest.raises(UserError, match=r"learnt with other MODEL\.WEIGHTS"):
        AdaptivePredictor(f"{MODEL}_cross_eyed").load(learnt.state)
    assert read_frame(load_dataset(night).records[0]).any()
