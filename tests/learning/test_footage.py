"""What `learn` takes from long footage, and how its judge counts."""

import av
import cv2
import numpy as np
import pytest

import footage
from cd_buffer_d2.learning.boxes import BOX
from cd_buffer_d2.learning.footage import Footage
from cd_buffer_d2.learning.judge import Verdict, ap50
from cd_buffer_d2.learning.sampling import RUN, sampled_frames
from cd_buffer_d2.video.inputs import find_clips


@pytest.mark.parametrize(("name", "count"), [("long.mp4", 240), ("short.mkv", 120), ("raw.h264", 240)])
def test_footage_is_sampled_from_its_start_to_its_end_wherever_its_key_frames_are(tmp_path, name, count):
    """A frame's number is written in its columns, bit by bit."""
    bits = np.unpackbits(np.arange(count, dtype=np.uint8)[:, None], 1)
    greys = (np.tile(255 * row.repeat(8)[:, None], (48, 1, 3)) for row in bits)
    pictures = [av.VideoFrame.from_ndarray(grey).reformat(format="yuv420p") for grey in greys]
    footage.write_pictures(tmp_path / name, pictures, options={"x264-params": "keyint=250:scenecut=0"})
    runs = {}
    for run, frame in sampled_frames(
        find_clips(str(tmp_path / name)), 3 * RUN if "raw" not in name else 2 * RUN
    ):
        runs.setdefault(run, []).append(int(np.packbits(frame.image[24, 4::8, 0] > 127)[0]))
    numbers = [number for run in runs.values() for number in run]
    assert numbers == sorted(set(numbers)) and len(numbers) == len(runs) * RUN
    assert numbers[0] == 0 and numbers[-1] >= count - 3


def test_a_frame_that_comes_again_is_taken_once(tmp_path):
    greys = [np.full((48, 64, 3), 10 * (number % 12), np.uint8) for number in range(36)]
    for number, grey in enumerate(greys):
        cv2.imwrite(str(tmp_path / f"{number}.png"), grey)
    assert len(Footage.gather(sampled_frames(find_clips(str(tmp_path)), 300), tmp_path / "frames")) == 12


def test_no_frame_is_both_taught_and_judged(tmp_path):
    sampled = Footage(tmp_path, [range(200), range(200, 210), range(210, 300)], [None] * 300)
    taught, judged = sampled.taught, sampled.held_out
    assert sorted(taught + judged) == list(range(300))
    assert 299 in judged and 30 <= len(judged) <= 90


def boxes(*rows):
    """From (left, score) pairs."""
    return np.array([((left, 0, left + 10, 10), score, 0, 0, True) for left, score in rows], BOX)


def test_the_judge_goes_by_the_order_of_scores_alone():
    labels = {0: boxes((0, 1), (20, 1), (40, 0.2))}
    # A hit, a box on the doubtful label, a false box and a hit: precision 1 to half the recall, then 2/3.
    for scale in (1, 0.01):
        found = {0: boxes((0, 0.9 * scale), (40, 0.8 * scale), (60, 0.7 * scale), (20, 0.6 * scale))}
        assert ap50(labels, found) == pytest.approx(100 * (51 + 50 * 2 / 3) / 101)


@pytest.mark.parametrize(
    ("teachers", "own", "objection"),
    [
        ((50, 60), (80, 70), None),
        ((50, 52), (80, 90), "no better"),
        ((10, 90), (80, 40), "loses objects"),
        ((10, 90), None, None),
        (None, (80, 90), "no class has enough"),
    ],
)
def test_the_verdict(teachers, own, objection):
    found = Verdict(teachers, own).objection
    assert objection in found if objection else found is None
