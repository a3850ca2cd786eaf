"""Tracks in the predict command: where they end, and that stopping changes none of them."""

import json
import signal

import cv2
import numpy as np
import pytest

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
    assert ids_in(entries) == [[1], *[[2]] * 7, [None], [3], [3]]
    assert np.loadtxt(tmp_path / "out/mot/b.mp4.txt", delimiter=",")[:, :2].tolist() == [
        [n, 2] for n in range(1, 8)
    ]
    summary = capsys.readouterr().out
    assert "Objects     2 (car 2)" in summary and "auto: followed objects on 91% of frames" in summary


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
