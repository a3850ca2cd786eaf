"""The judge's verdicts on made-up detections of the toy camera."""

import numpy as np
import pytest

import toy_camera as toy
from cd_buffer_d2.learning.boxes import BOX
from cd_buffer_d2.learning.footage import Footage
from cd_buffer_d2.learning.judge import judge
from cd_buffer_d2.video.inputs import find_clips

FRAMES = 70


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    night = toy.write_frames(tmp_path_factory.mktemp("night"), range(FRAMES))
    return Footage.gather(find_clips(str(night)), FRAMES, tmp_path_factory.mktemp("frames"), "night")


def squares(corners, score, shift=0, label=0):
    rows = [([x + shift, y, x + shift + toy.SIDE, y + toy.SIDE], score, label, 0, True) for x, y in corners]
    return np.array(rows, BOX)


def detections(own, unsteady):
    """An unsteady model also has surer boxes on the scenery, each too seldom to make a track."""
    places = np.array([[(10 + 60 * n, 4), (10 + 60 * n, 164)] for n in range(5)])
    return {
        index: np.concatenate([squares(own(index), 0.6), squares(places[index % 5, : 2 * unsteady], 0.9)])
        for index in range(FRAMES)
    }


def a_false_box(index):
    return [(130, 82)]


@pytest.mark.parametrize(
    ("own", "unsteady", "mistake", "is_kept"),
    [
        (a_false_box, True, {}, True),
        (a_false_box, False, {}, False),  # it may be a parked car
        (toy.cars_at, True, {"shift": 12}, False),
        (toy.cars_at, True, {"label": 1}, False),
    ],
    ids=["blind model", "steady model", "misplacing teacher", "misnaming teacher"],
)
def test_a_teacher_overrules_only_an_unsteady_model_and_only_where_it_sees_nothing(
    footage, own, unsteady, mistake, is_kept
):
    taught = {index: squares(toy.cars_at(index), 1.0, **mistake) for index in range(FRAMES)}
    verdict = judge(footage, taught, detections(own, unsteady), taught)
    assert verdict.on_teachers_tracks == (0, pytest.approx(100))
    assert verdict.objection == (None if is_kept else "the student loses objects that the model had found")
