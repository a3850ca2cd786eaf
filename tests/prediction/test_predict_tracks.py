"""Tracks in the predict command: where they end, and that stopping changes none of them."""

import csv
import json
import os
import signal
import sys

import cv2
import numpy as np
import pytest
from pycocotools.coco import COCO
from trackeval.datasets import MotChallenge2DBox
from trackeval.metrics import CLEAR

import footage
from cd_buffer_cli import main
from cd_buffer_d2.prediction import watching
from cd_buffer_d2.prediction.results import Results
from cd_buffer_d2.video.handover import Handover

# It finds the red patch, and is surer of a redder one.
DETECTOR = """
import torch

class_names = ["car"]

def detect(image):
    redness = image[0] - image[1]
    rows, columns = (redness > 0.15).nonzero().T
    boxes = [[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]] if len(rows) else []
    scores = redness.max().expand(len(boxes))
    return {"boxes": torch.tensor(boxes).float().view(-1, 4), "scores": scores, "labels": scores.long() * 0}

def build():
    return lambda images: [detect(image) for image in images]
"""
STREET = (
    np.random.default_rng(0).integers(0, 200, (12, 16, 1), np.uint8).repeat(8, 0).repeat(8, 1).repeat(3, 2)
)
HIDDEN = 5  # the frame in which the car cannot be seen


def street(number):
    image = STREET.copy()
    if number != HIDDEN:
        image[40:64, 4 * number : 4 * number + 24] = (0, 0, 100 + 10 * (number % 14))
    return image


@pytest.fixture
def follow(tmp_path):
    """follow(input, "out", *flags) gives the entries of detections.json."""
    (tmp_path / "detector.py").write_text(DETECTOR)

    def run(source, output, *flags):
        words = ["--model", tmp_path / "detector.py:build", "--input", source, "--output", tmp_path / output]
        main(["predict", *map(str, [*words, *flags])])
        return json.loads((tmp_path / output / "detections.json").read_text())["frames"]

    return run


def ids_in(entries):
    return [[each.get("track_id") for each in entry["detections"]] for entry in entries]


def test_an_id_lasts_through_a_video_or_a_folder_of_frames_and_no_further(follow, tmp_path, capsys):
    (tmp_path / "in/c").mkdir(parents=True)
    footage.write_video(tmp_path / "in/a.mp4", [street(0)])  # the times alone would not part it from the next
    footage.write_video(tmp_path / "in/b.mp4", [street(number) for number in range(1, 8)])
    for number in range(8, 11):
        cv2.imwrite(str(tmp_path / f"in/c/{number}.png"), street(number))
    entries = follow(tmp_path / "in", "out", "--export", "mot")
    assert ids_in(entries) == [[1], *[[2]] * 7, [3], [3], [3]]
    assert np.loadtxt(tmp_path / "out/mot/b.mp4.txt", delimiter=",")[:, :2].tolist() == [
        [n, 2] for n in range(1, 8)
    ]
    assert np.loadtxt(tmp_path / "out/mot/c.txt", delimiter=",")[:, :2].tolist() == [[1, 3], [2, 3], [3, 3]]
    summary = capsys.readouterr().out
    assert "Objects     2 (car 2)" in summary and "auto: followed objects on 100% of frames" in summary


def write_frames(folder, numbers):
    folder.mkdir()
    for number in numbers:
        cv2.imwrite(str(folder / f"{number}.png"), street(number))
    return folder


def test_trackeval_scores_a_folders_export_as_perfect(follow, tmp_path):
    follow(write_frames(tmp_path / "in", range(5)), "out", "--export", "mot")
    for name in ("gt/a/gt", "trackers/ours/data"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "gt/a/gt/gt.txt").write_text(
        "".join(f"{n + 1},1,{4 * n + 1},41,24,24,1,1,1\n" for n in range(5))
    )
    (tmp_path / "out/mot.txt").rename(tmp_path / "trackers/ours/data/a.txt")
    folders = {"GT_FOLDER": str(tmp_path / "gt"), "TRACKERS_FOLDER": str(tmp_path / "trackers")}
    dataset = MotChallenge2DBox(folders | {"SKIP_SPLIT_FOL": True, "SEQ_INFO": {"a": 5}})
    data = dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("ours", "a"), "pedestrian")
    scores = CLEAR().eval_sequence(data)
    assert (scores["MOTA"], scores["MOTP"]) == (1, 1)


def test_a_folder_that_is_stopped_after_its_first_frame_has_the_same_ids(follow, tmp_path):
    expected = follow(source := write_frames(tmp_path / "in", range(3)), "unbroken")
    assert follow(source, "out", "--max-frames", 1) == expected[:1]
    assert follow(source, "out", "--resume") == expected
    assert ids_in(follow(source / "0.png", "photograph")) == [[None]]


def test_every_export_with_room_tells_the_filled_in_box_from_the_models(follow, tmp_path):
    entries = follow(write_frames(tmp_path / "in", range(7)), "out", "--export", "coco,csv")
    expected = [(False, None) if n == HIDDEN else (True, round((100 + 10 * n) / 255, 4)) for n in range(7)]
    for boxes in (
        [each["detections"][0] for each in entries],
        COCO(tmp_path / "out/coco.json").anns.values(),
    ):
        assert [(box["seen"], box["model_score"]) for box in boxes] == expected
    rows = csv.DictReader((tmp_path / "out/detections.csv").read_text().splitlines())
    assert [(row["seen"], row["model_score"]) for row in rows] == [
        (str(a), str(b or "")) for a, b in expected
    ]


def test_an_earlier_runs_state_brings_no_ghosts(follow, tmp_path):
    follow(write_frames(tmp_path / "first", range(HIDDEN)), "out")
    [entry] = follow(
        write_frames(tmp_path / "next", [HIDDEN]), "b", "--state", tmp_path / "out/state.safetensors"
    )
    assert entry["detections"] == []


@pytest.mark.parametrize(("red", "is_faint"), [(90, True), (200, False)])
def test_the_summary_gives_both_cuts_and_names_learn_for_faint_tracks(
    follow, tmp_path, capsys, red, is_faint
):
    image = STREET.copy()
    image[40:64, 8:32] = (0, 0, red)
    (tmp_path / "in").mkdir()
    for name in "abc":
        footage.write_video(tmp_path / f"in/{name}.mp4", [image] * 6)
    follow(tmp_path / "in", "out", "--min-score", 0.1, "--threshold", 0.5)
    summary = capsys.readouterr().out
    assert "drawn above 0.5 (--threshold), stored from 0.1 (--min-score)" in summary
    assert ("cd-buffer learn" in summary) == is_faint


def service(tmp_path, source, *flags):
    (tmp_path / "loud.py").write_text(DETECTOR + "print('loading')")
    main(["predict", "--model", f"{tmp_path}/loud.py:build", "--input", str(source), "--output", "-", *flags])


def test_a_service_prints_the_entries_alone_and_stores_nothing(follow, tmp_path, monkeypatch, capsys):
    video = footage.write_video(tmp_path / "in.mp4", [street(n) for n in range(7)], sound=(1, 0.2))
    expected = follow(video, "out", "--no-video")
    assert sorted(os.listdir(tmp_path / "out")) == ["detections.json", "state.safetensors"]
    capsys.readouterr()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    service(tmp_path, video)
    lines, logs = capsys.readouterr()
    assert list(map(json.loads, lines.splitlines())) == expected
    assert "loading" in logs and "Frames      7" in logs and not os.listdir()


def test_a_service_sends_each_line_at_once_and_ends_well_on_sigterm(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    arrived, push = [], Results.push

    def watched(self, frame, *rest):
        if frame.index:
            arrived.append(json.loads(os.read(reading, 2**16))["frame"])
        if frame.index == 3:
            signal.raise_signal(signal.SIGTERM)
        return push(self, frame, *rest)

    monkeypatch.setattr(Results, "push", watched)
    monkeypatch.setattr(Handover, "put_live", lambda self, frame, _: self.put(frame))
    with open(writing, "w") as pipe, footage.serving(footage.MotionJpeg, lengths=[9], pause=0) as address:
        monkeypatch.setattr(sys, "stdout", pipe)
        service(tmp_path, f"http://{address}/")
    os.close(reading)
    assert arrived == ["0", "1", "2"]


def test_a_service_ends_quietly_when_its_reader_does(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, pytest.raises(SystemExit, match="141"):
        monkeypatch.setattr(sys, "stdout", pipe)
        service(tmp_path, write_frames(tmp_path / "in", range(2)))


def test_flags_that_need_files_are_refused_without_them(follow, tmp_path):
    source = write_frames(tmp_path / "in", range(2))
    for flags in (["--export", "csv"], ["--resume"], ["--side-by-side"]):
        with pytest.raises(SystemExit, match=flags[0]):
            service(tmp_path, source, *flags)
    with pytest.raises(SystemExit, match="With --no-video"):
        follow(source, "out.mp4", "--no-video")
    follow(source, "out", "--max-frames", 1)
    with pytest.raises(SystemExit, match="had other --no-video"):
        follow(source, "out", "--resume", "--no-video")


def test_a_reconnect_ends_the_tracks_and_a_live_input_is_not_held_back(follow, monkeypatch):
    monkeypatch.setattr(footage, "numbered", lambda number: street(number // 4))
    monkeypatch.setattr(Handover, "put_live", lambda self, frame, _: self.put(frame))  # which drops none
    held, push = [], Results.push
    monkeypatch.setattr(
        Results, "push", lambda self, *rest: held.append(len(self.waiting)) or push(self, *rest)
    )
    with footage.serving(footage.MotionJpeg, lengths=[6, 6], pause=0.03) as address:
        entries = follow(f"http://{address}/", "out", "--max-frames", 8, "TTA.LOOK_AHEAD", 3)
    assert ids_in(entries) == [[1]] * 6 + [[2]] * 2
    assert not any(held)


@pytest.mark.parametrize("ahead", [0, 3])
def test_a_run_that_is_stopped_in_any_way_resumes_to_the_same_ids_and_boxes(
    follow, tmp_path, monkeypatch, ahead
):
    path = footage.write_video(tmp_path / "in.avi", [street(number) for number in range(14)], codec="mjpeg")
    footage.damage(path, 8)
    flags = ("TTA.LOOK_AHEAD", ahead)
    expected = follow(path, "unbroken", *flags)
    assert [ids_in([entry]) == [[1]] for entry in expected if "error" not in entry] == [True] * 13
    assert [entry["frame"] for entry in expected] == list(map(str, range(14))) and "error" in expected[8]
    # The car is surer later, which only looking ahead can know.
    assert (expected[1]["detections"][0]["score"] > 115 / 255) == bool(ahead)

    def crash():
        raise OSError("No power")

    monkeypatch.setattr(watching, "SAVE_SECONDS", 0)
    monkeypatch.setattr(watching, "_SAVING_SHARE", 1e9)
    stops, push = {6: lambda: signal.raise_signal(signal.SIGINT), 12: crash}, Results.push
    assert follow(path, "out", *flags, "--max-frames", 2) == expected[:2]
    monkeypatch.setattr(
        Results, "push", lambda self, frame, *rest: stops.pop(frame.index, bool)() or push(self, frame, *rest)
    )
    for complaint in ("130", "No power"):
        with pytest.raises(SystemExit, match=complaint):
            follow(path, "out", *flags, "--resume")
    assert follow(path, "out", *flags, "--resume") == expected
    assert len(footage.pictures_in(tmp_path / "out/video.mp4")) == 13
