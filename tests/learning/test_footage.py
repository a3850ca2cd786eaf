"""What `learn` takes from long footage, and how its judge counts."""

import av
import numpy as np
import pytest

import footage
from cd_buffer_d2.learning.boxes import BOX
from cd_buffer_d2.learning.footage import Footage, frames_in
from cd_buffer_d2.learning.judge import Verdict, ap50
from cd_buffer_d2.learning.sampling import RUN, sampled_frames
from cd_buffer_d2.video.inputs import find_clips


def test_long_footage_is_sampled_in_runs_from_its_start_to_its_end(tmp_path):
    greys = (np.full((48, 64, 3), number // 12, np.uint8) for number in range(3000))  # tell the time
    pictures = [av.VideoFrame.from_ndarray(grey).reformat(format="yuv420p") for grey in greys]
    footage.write_pictures(tmp_path / "long.mp4", pictures, gop_size=50)
    runs = {}
    for run, frame in sampled_frames(find_clips(str(tmp_path / "long.mp4")), 3 * RUN):
        runs.setdefault(run, []).append(frame)
    assert [run[0].image.mean() for run in runs.values()] == pytest.approx([0, 124, 247], abs=8)
    for run in runs.values():
        assert np.diff([frame.time for frame in run]) == pytest.approx([0.1] * (RUN - 1))


def test_no_frame_is_both_taught_and_judged(tmp_path):
    sampled = Footage(tmp_path, [range(200), range(200, 210), range(210, 300)], [None] * 300)
    taught, judged = frames_in(sampled.taught), frames_in(sampled.held_out)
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
        (None, (80, 90), "too few objects"),
    ],
)
def test_the_verdict(teachers, own, objection):
    found = Verdict(teachers, own).objection
    assert objection in found if objection else found is None
