"""The judge's verdicts on made-up detections of the toy camera."""

import numpy as np
import pytest

import toy_camera as toy
from cd_buffer_d2.learning.boxes import BOX
from cd_buffer_d2.learning.footage import Footage
from cd_buffer_d2.learning.judge import Exam, judge
from cd_buffer_d2.learning.labels import fused, joined, labels_from
from cd_buffer_d2.learning.sampling import sampled_frames
from cd_buffer_d2.video.inputs import find_clips

FRAMES, NAMES = 70, ["car", "person"]


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    night = toy.write_frames(tmp_path_factory.mktemp("night"), range(FRAMES))
    return Footage.gather(sampled_frames(find_clips(str(night)), FRAMES), tmp_path_factory.mktemp("frames"))


def squares(corners, score, shift=0, label=0):
    rows = [([x + shift, y, x + shift + toy.SIDE, y + toy.SIDE], score, label, 1, True) for x, y in corners]
    return np.array(rows, BOX)


def detections(own, unsteady):
    """An unsteady model also has surer boxes on the scenery, each too seldom to make a track."""
    places = np.array([[(10 + 60 * n, 4), (10 + 60 * n, 164)] for n in range(5)])
    found = each_frame(lambda n: squares(own(n), 0.6), lambda n: squares(places[n % 5, : 2 * unsteady], 0.9))
    for boxes in found.values():
        boxes["track"] = 0
    return found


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
    exam = Exam(taught, detections(own, unsteady), taught)
    verdict = judge(footage, exam, None, [mistake.get("label", 0)], NAMES, 0.5)
    assert verdict.on_teachers_tracks == (0, pytest.approx(100))
    assert verdict.objection == (
        None if is_kept else "the student loses objects that the model had found (car)"
    )


def each_frame(*parts):
    return {index: np.concatenate([part(index) for part in parts]) for index in range(FRAMES)}


def cars(score, lane=slice(None), **mistake):
    return lambda index: squares(toy.cars_at(index)[lane], score, **mistake)


def test_a_gain_in_one_class_does_not_hide_harm_to_another(footage):
    upper, lower = slice(1), slice(1, 2)
    labels = each_frame(cars(1, upper), cars(1, lower, label=1))
    before = each_frame(cars(0.9, lower, label=1))
    after = each_frame(
        cars(0.9, upper), cars(0.9, lower, label=1), lambda n: squares([(0, 0)] * (n % 7 == 0), 0.95, label=1)
    )
    verdict = judge(footage, Exam(labels, before, after), None, [0, 1], NAMES, 0.5)
    car, person = verdict.classes.values()
    assert car.gains and not car.is_harmed and person.is_harmed and "(person)" in verdict.objection
    assert (person.false_boxes, person.precision, person.recall) == ((0, 10), pytest.approx(70 / 80), 1)


def test_a_teacher_that_sees_less_than_the_model_is_refused_though_its_student_agrees_with_it(footage):
    upper, lower = slice(1), slice(1, 2)
    before, after = (each_frame(cars(0.8, upper), cars(score, lower)) for score in (0.9, 0.7))
    for index in range(0, FRAMES, 2):
        before[index]["score"][1] = 0.7
    verdict = judge(footage, Exam(each_frame(cars(1, upper)), before, after), None, [0], NAMES, 0.5)
    assert verdict.classes["car"].gains and "the teacher misses objects" in verdict.objection


def test_two_views_are_averaged_by_the_roots_of_their_scores():
    boxes = fused(squares([(0, 0), (100, 0)], 0.6), squares([(4, 0)], 0.15))
    assert boxes["box"][:, 0].tolist() == pytest.approx([4 / 3, 100], abs=1e-3)
    assert boxes["score"].tolist() == pytest.approx([0.375, 0.3])


def test_a_box_around_a_part_grows_towards_the_whole():
    part, whole = ([(0, top, 20, 40), 0.3, 0, 0, True] for top in (16, 0))
    [box] = fused(np.array([tuple(part)], BOX), np.array([tuple(whole)], BOX))["box"]
    assert box.tolist() == pytest.approx([0, 8, 20, 40], abs=1e-3)


def test_a_class_that_is_only_ever_faint_gets_no_labels_and_a_weak_one_does(footage):
    for score, count in ((0.1, 0), (0.25, FRAMES)):
        found = each_frame(cars(0.8, slice(1)), cars(score, slice(1, 2), label=1))
        labels = joined(labels_from(footage, found))
        assert np.sum((labels["label"] == 1) & (labels["score"] > 0.9)) == count


def test_what_stands_still_is_raised_only_if_its_class_is_parked(footage):
    def lamp(_):
        return squares(toy.LAMPS[:1], 0.3)

    for parts, score in (([lamp], 1), ([lamp, cars(0.4)], 0.3)):
        labels = joined(labels_from(footage, each_frame(*parts)))
        assert labels["score"][labels["box"][:, 1] == toy.LAMPS[0][1]] == pytest.approx([score] * FRAMES)


def test_a_class_that_stands_still_is_not_raised_beside_a_surer_one(footage):
    found = each_frame(cars(0.5), lambda _: squares(toy.LAMPS[:1], 0.2, label=1))
    labels = joined(labels_from(footage, found))
    assert labels["score"][labels["label"] == 1] == pytest.approx([0.2] * FRAMES)


@pytest.mark.parametrize(("score", "objects"), [(0.3, False), (0.6, True)])
def test_only_a_class_that_the_model_shows_can_veto_a_gain_in_another(footage, score, objects):
    labels = each_frame(cars(1, slice(1)))
    before = each_frame(cars(score, slice(1, 2), label=1))
    verdict = judge(footage, Exam(labels, before, labels), None, [0], NAMES, 0.5)
    assert verdict.classes["car"].gains and bool(verdict.objection) == objects
