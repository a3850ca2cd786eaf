"""`learn` from end to end, and its state in a predictor."""

import copy
import errno
import json
import shutil
import signal
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import cd_buffer_d2
import tiny
import toy_camera as toy
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, UserError, learn
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.learning import job, student
from cd_buffer_d2.learning.footage import Footage
from cd_buffer_d2.learning.judge import MIN_GAIN
from cd_buffer_d2.learning.teacher import Observer
from cd_buffer_d2.methods.learnt import LearntState
from cd_buffer_d2.video import read_detections

MODEL = f"{toy.__file__}:build"
STEPS = 60


@pytest.fixture(scope="module", autouse=True)
def one_round():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "SECOND_ROUND", 0)
        yield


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


@contextmanager
def stopped_in(owner, name, call):
    """The block's run gets a SIGTERM in this call of a method."""
    method, calls = getattr(owner, name), count(1)

    def signalling(*given):
        if next(calls) == call:
            signal.raise_signal(signal.SIGTERM)
        return method(*given)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, signalling)
        yield


def test_learning_raises_the_true_ap_on_later_frames(learnt):
    assert learnt.gained and learnt.recognised == 1
    assert learnt.scores.before < 70 and learnt.scores.after > learnt.scores.before + 15


def test_the_two_commands_work_on_a_video(tmp_path, capsys):
    video, output = toy.write_video(tmp_path / "night.mp4", 70), tmp_path / "learnt"
    words = ["--model", MODEL, "--classes", "car", "--input", str(video)]
    main(["learn", *words, "--output", str(output), "--steps", str(STEPS)])
    printed = capsys.readouterr().out
    assert "no guard" in printed and printed.splitlines()[-1].startswith("A gain was shown")
    names = [
        "labels",
        "model.json",
        "model.pth",
        "outcome.json",
        "report.html",
        "state.safetensors",
        "to_label",
    ]
    assert sorted(each.name for each in output.iterdir()) == names
    assert (output / "report.html").read_text().count("data:image/jpeg") == 9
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
    assert len(records) == 70 and len(errors) > 50 and np.percentile(errors, 98) < 6

    main(["learn", *words, "--output", str(output), "--resume"])
    assert capsys.readouterr().out == printed
    other = toy.write_video(tmp_path / "yard.mp4", 3, camera=1)
    with pytest.raises(SystemExit, match="other --input footage"):
        main(["learn", *words[:-1], str(other), "--output", str(output), "--resume"])
    with pytest.raises(SystemExit, match="earlier run"):
        main(["learn", *words, "--output", str(output)])

    boxes, state = tmp_path / "boxes", str(output / "state.safetensors")
    main(["predict", *words, "--output", str(boxes), "--state", state, "--max-frames", "3"])
    main(["predict", *words, "--output", str(boxes), "--resume", "--max-frames", "6"])
    frames = read_detections(boxes / "detections.json")["frames"]
    assert [each["corrections"] for each in frames] == [["learnt weights"]] * 6
    assert any(box.get("track_id") for box in frames[-1]["detections"])


@pytest.mark.parametrize("method", ["none", "auto"])
@pytest.mark.parametrize("scene", [{"light": 1.9}, {"camera": 1}], ids=str)
def test_the_morning_and_another_camera_get_the_source_model(learnt, method, scene):
    frames = [toy.frame(index, **scene) for index in range(3)]
    tiny.assert_same_detections(answers(frames, learnt.state, method), answers(frames, None, method))


@pytest.mark.parametrize(("light", "knock"), [(0.7, 0), (1.45, 0), (1, 18)])
def test_the_state_holds_through_another_exposure_and_a_knock(learnt, light, knock):
    """18 of the toy's pixels are 40 of 640."""
    predictor = AdaptivePredictor(MODEL, method="none")
    predictor.load(learnt.state)
    predictor(cv2.copyMakeBorder(toy.frame(200, light=light), 0, 0, knock, 0, cv2.BORDER_REPLICATE)[:, :288])
    assert predictor.status.corrections == ("learnt weights",)


def test_the_record_tells_where_the_model_came_from(learnt):
    record = json.loads(Path(learnt.model).with_suffix(".json").read_text())
    assert (record["model"], record["footage"], record["teacher"]) == ("toy_camera.py:build", "night", None)
    assert (record["class_names"], record["version"]) == (["car"], cd_buffer_d2.__version__)
    assert record["verdict"] == str(learnt.verdict) and record["classes"]["car"]["recall"] > 0.8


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


def test_learning_again_keeps_the_old_condition_also_if_a_resume_leaves_out_the_state(learnt, tmp_path):
    footage, output = toy.write_frames(tmp_path / "yard", range(70), camera=1) / "images", tmp_path / "both"
    with stopped_in(Footage, "path", 1):
        learn(MODEL, footage, output, state=learnt.state, steps=STEPS)
    both = learn(MODEL, footage, output, steps=STEPS, mode="resume")
    assert both.conditions == ["night", "yard"] and both.steps == STEPS * 3 // 2
    exported = AdaptivePredictor(MODEL, method="none", overrides=["MODEL.WEIGHTS", both.model])
    for camera in (0, 1):  # the dim cars come before the lamps
        assert exported(toy.frame(200, camera)).pred_boxes.tensor[:, 1][
            exported(toy.frame(200, camera)).scores.topk(2).indices
        ].sort()[0].tolist() == pytest.approx([48, 112], abs=6)
    old, new = toy.frame(200), toy.frame(200, camera=1)
    tiny.assert_same_detections(answers([old], both.state), answers([old], learnt.state))
    assert answers([new], both.state)[0].scores.max() > answers([new])[0].scores.max()


def test_a_bad_teacher_is_rejected_and_nothing_changes(night, later, tmp_path, monkeypatch):
    perfect_pupil = {"module.head.bias": toy.build_cross_eyed().head.bias.detach()}
    monkeypatch.setattr(student.Student, "train", lambda *_: perfect_pupil)
    outcome = learn(MODEL, night, tmp_path, teacher=f"{MODEL}_cross_eyed", labels=later)
    before, after = outcome.verdict.on_teachers_tracks
    assert after > before + MIN_GAIN, "by the labels alone, the student would pass"
    assert "loses objects" in str(outcome.verdict) and not outcome.gained
    assert outcome.scores.student < outcome.scores.before == outcome.scores.after
    frames = [toy.frame(200)]
    tiny.assert_same_detections(answers(frames, outcome.state), answers(frames))
    torch.testing.assert_close(torch.load(outcome.model), toy.build().state_dict())


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_second_round_is_kept_only_if_it_passes_too(learnt, night, tmp_path, monkeypatch, is_sound):
    first = LearntState.load(learnt.state, {}).latest_weights
    second = first | {
        "module.head.bias": first["module.head.bias"] + torch.tensor([0.1, 0 if is_sound else 0.05, 0])
    }
    students = iter([first, second])
    monkeypatch.setattr(job, "SECOND_ROUND", 1)
    monkeypatch.setattr(student.Student, "train", lambda *_: next(students))
    outcome = learn(MODEL, night, tmp_path)
    torch.testing.assert_close(
        LearntState.load(outcome.state, {}).latest_weights, second if is_sound else first
    )


def test_a_rejected_run_still_exports_the_earlier_condition(learnt, night, tmp_path, monkeypatch):
    monkeypatch.setattr(student.Student, "train", lambda *_: {})
    outcome = learn(MODEL, night, tmp_path, state=learnt.state, name="again")
    assert not outcome.gained and outcome.conditions == ["night"]
    torch.testing.assert_close(torch.load(outcome.model), torch.load(learnt.model))


def test_a_signal_in_any_phase_loses_no_work_and_no_labels_steer_the_run(
    learnt, night, tmp_path, monkeypatch
):
    calls, step, over = [], student.Student._step, Observer.__call__
    monkeypatch.setattr(student.Student, "_step", lambda *given: calls.append("step") or step(*given))
    monkeypatch.setattr(Observer, "__call__", lambda *given: calls.append("pass") or over(*given))
    for place in [(Observer, "__call__", 10), (student.Student, "_step", 25), (Observer, "__call__", 3)]:
        with stopped_in(*place):
            learn(MODEL, night, tmp_path, steps=STEPS, mode="resume")
    with pytest.raises(UserError, match="other --steps"):
        learn(MODEL, night, tmp_path, steps=5, mode="resume")
    outcome = learn(MODEL, night, tmp_path, steps=STEPS, mode="resume")
    assert (calls.count("step"), calls.count("pass")) == (STEPS, 2 * 70 + 2 * outcome.held_out)
    assert_same_state(outcome.state, learnt.state)


def test_a_truncated_file_costs_only_its_own_work(learnt, night, tmp_path, monkeypatch):
    with stopped_in(student.Student, "_step", 2):
        learn(MODEL, night, tmp_path, steps=STEPS)
    for path in [
        min(tmp_path.glob("resume/*.safetensors")),
        *tmp_path.glob("resume/student*"),
        min(tmp_path.glob("resume/frames/*")),
    ]:
        path.write_bytes(path.read_bytes()[:40])
    passes, over = [], Observer.__call__
    monkeypatch.setattr(Observer, "__call__", lambda *given: passes.append(1) or over(*given))
    outcome = learn(MODEL, night, tmp_path, steps=STEPS, mode="resume")
    assert len(passes) == 7 + 2 * outcome.held_out
    assert_same_state(outcome.state, learnt.state)


def test_photographs_teach_and_their_state_follows_the_light(tmp_path):
    for index in range(60):
        cv2.imwrite(str(tmp_path / f"{index}.png"), toy.frame(21 * index, camera=index, lamps=False))
    outcome = learn(MODEL, tmp_path, tmp_path / "learnt", steps=1, name="album")
    assert outcome.objects["car"] > 60 and outcome.steps == 1 and outcome.recognised == 1


def test_label_correct_and_learn_again(learnt, night, later, tmp_path):
    """The corrected labels lie below the teacher's, so only they can have taught the student that."""
    corrected = shutil.copytree(Path(learnt.state).with_name("to_label"), tmp_path / "corrected")
    dataset = json.loads((corrected / "annotations.json").read_text())
    chosen = [int(image["file_name"][:5]) for image in dataset["images"]]
    assert (
        len(chosen) == 20
        and ", ".join(map(str, chosen)) in Path(learnt.state).with_name("report.html").read_text()
    )
    boxes = [
        {"image_id": image["id"], "category_id": 1, "bbox": [left, top + 10, toy.SIDE, toy.SIDE]}
        for image, index in zip(dataset["images"], chosen, strict=True)
        for left, top in toy.cars_at(index)
    ]
    dataset["annotations"] = [box | {"id": number} for number, box in enumerate(boxes, 1)]
    (corrected / "annotations.json").write_text(json.dumps(dataset))
    outcome = learn(MODEL, night, tmp_path / "again", train_labels=corrected, steps=STEPS)
    before, after = outcome.verdict.classes["car"].on_labels
    assert outcome.gained and before == 0 and after > 50


def test_what_is_kept_is_rehearsed_with_the_source_models_scores(learnt, night, tmp_path):
    """Red cars by day are no business of the night's labels, which raise the dim ones."""
    day = toy.write_frames(tmp_path / "day", range(1, 30, 3), camera=2)
    kept = learn(MODEL, night, tmp_path / "kept", keep=day, steps=STEPS)
    frame = toy.frame(100, camera=2)
    source, plain, rehearsed = (
        AdaptivePredictor(MODEL, method="none", overrides=weights)(frame).scores.max()
        for weights in ([], ["MODEL.WEIGHTS", learnt.model], ["MODEL.WEIGHTS", kept.model])
    )
    assert abs(rehearsed - source) < 0.8 * abs(plain - source)


def test_a_full_disk_at_the_export_is_one_line_and_the_run_goes_on(learnt, night, tmp_path, monkeypatch):
    def full(path, content):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    words = ["learn", "--model", MODEL, "--input", str(night), "--output", str(tmp_path), "--steps", "1"]
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"No space left.*model\.pth"):
        patch.setattr("cd_buffer_d2.modeling.detector.write_bytes", full)
        main(words)
    main([*words, "--resume"])
    assert (tmp_path / "model.pth").exists()


def test_a_time_budget_ends_the_training(night, tmp_path):
    assert 0 < learn(MODEL, night, tmp_path, minutes=0.01, steps=10**6).steps < 1000


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (lambda: map(toy.frame, range(20)), "too few frames in"),
        (lambda: [toy.frame(0)] * 60, "too few frames in .*: 1 that differ"),
        (lambda: (np.full((64, 64, 3), n, np.uint8) for n in range(60)), "no objects.*too few frames"),
    ],
    ids=["short", "frozen", "empty"],
)
def test_unfit_footage_is_named_before_any_training(frames, message, tmp_path, monkeypatch):
    monkeypatch.delattr(student.Student, "train")
    for index, frame in enumerate(frames()):
        cv2.imwrite(str(tmp_path / f"{index}.jpg"), frame)
    with pytest.raises(UserError, match=message):
        learn(MODEL, tmp_path, tmp_path / "learnt")
    assert not (tmp_path / "learnt").exists()


def test_footage_with_only_faint_boxes_changes_nothing_and_offers_frames_to_label(tmp_path):
    outcome = learn(
        MODEL, toy.write_frames(tmp_path / "lamps", range(60), cars=False, noise=2), tmp_path / "out"
    )
    assert "no class has enough labels" in str(outcome.verdict) and not outcome.steps
    assert len(load_dataset(tmp_path / "out/to_label/images").records) == 20


def test_what_cannot_work_is_refused(learnt, night, tmp_path):
    with pytest.raises(UserError, match="no gradients"):
        learn(f"{MODEL}_detached", night, tmp_path)
    with pytest.raises(UserError, match="none of the classes bus"):
        learn(MODEL, night, tmp_path, teacher=MODEL, overrides=["MODEL.CLASS_NAMES", ["bus"]])
    for flags in ({"teacher": night / "annotations.json"}, {"footage": night / "annotations.json"}):
        with pytest.raises(UserError, match="go in --train-labels"):
            learn(MODEL, **{"footage": night, "output": tmp_path} | flags)
    with pytest.raises(UserError, match=r"^--teacher .* is of no known family"):
        learn(MODEL, night, tmp_path, teacher=night)
    with pytest.raises(UserError, match="--train-labels has too few frames"):
        learn(MODEL, night, tmp_path, train_labels=f"{night}+limit=4")
    with pytest.raises(UserError, match="--export takes onnx"):
        learn(MODEL, night, tmp_path, export="onnx")
    with pytest.raises(UserError, match="is not empty"):
        learn(MODEL, night, night)
    with pytest.raises(UserError, match=r"learnt with other MODEL\.WEIGHTS"):
        AdaptivePredictor(f"{MODEL}_cross_eyed").load(learnt.state)
    assert read_frame(load_dataset(night).records[0]).any()
