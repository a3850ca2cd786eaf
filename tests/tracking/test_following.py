"""Objects keep their ids and steady scores through a video, and photographs stay as they are."""

import copy

import numpy as np
import pytest
import torch
from detectron2.structures import Boxes, Instances

import tiny
from cd_buffer_d2 import UserError
from cd_buffer_d2.modeling.detector import frame_outputs, with_frame_outputs
from cd_buffer_d2.tracking import Follower, Glimpse, LookAhead
from cd_buffer_d2.tracking.tracker import MAX_TRACKS
from scripted import HEIGHT, WIDTH, Camera, car, drawn, street


def ids(found):
    return found.track_ids.tolist()


def warmed(camera, steps=5, **when):
    for step in range(steps):
        found = camera.see([car(step)], **{key: value(step) for key, value in when.items()})
    return ids(found)


def test_two_cars_that_pass_each_other_keep_their_ids():
    camera = Camera()
    seen = [
        ids(camera.see([car(step, 0.9), car(24 - step, 0.7, top=48)], time=step / 10)) for step in range(25)
    ]
    assert seen == [[1, 2]] * 25


def test_a_short_gap_is_bridged_where_the_car_is_and_a_car_that_has_gone_is_dropped():
    camera = Camera()
    known = warmed(camera)
    for step in (5, 6):
        found = camera.see([], drawn([car(step)]))
        assert ids(found) == known and 0.25 < found.scores.item() < 0.8
        assert found.pred_boxes.tensor.tolist() == [pytest.approx(car(step)[:4], abs=1)]
    assert ids(camera.see([car(7)])) == known
    assert [len(camera.see([])) for _ in range(5)] == [1, 1, 1, 0, 0]


def test_it_looks_below_the_cut_and_returns_nothing_below_it():
    camera, random = Camera(cut=0.5), np.random.default_rng(0)
    known = warmed(camera)
    for step in range(5, 15):  # longer than any gap that is bridged
        noise = car(random.integers(30), 0.3, top=90)
        found = camera.see([car(step, 0.15), noise])
        assert ids(found) == known and found.scores.min() >= 0.5


@pytest.mark.parametrize("score", [0.08, 0.3, 0.9])
def test_what_stands_still_is_kept_and_grows_no_surer(score):
    camera = Camera(cut=0.05)
    found = [camera.see([car(step, 0.95), car(3, score, top=90)], time=step / 10) for step in range(30)]
    assert {tuple(ids(each)) for each in found} == {(1, 2)}
    scores = np.array([each.scores[1].item() for each in found])
    assert scores.max() <= score + 1e-6
    assert scores[-1] == pytest.approx(score) if score > 0.5 else scores.min() >= max(0.05, 0.7 * score)


def test_a_class_is_settled_over_the_track_and_a_lasting_change_wins():
    camera = Camera()
    known = warmed(camera, 8)
    found = [camera.see([car(step, label=1)]) for step in range(8, 14)]
    assert [ids(each) for each in found] == [known] * 6
    assert (found[0].pred_classes.item(), found[-1].pred_classes.item()) == (0, 1)


def test_a_rider_and_a_bicycle_stay_two_objects():
    camera = Camera()
    for step in range(8):
        found = camera.see([car(step, 0.9), car(step, 0.6, label=1, top=42)])
    assert found.pred_classes.tolist() == [0, 1] and len(set(ids(found))) == 2


def test_a_doubtful_double_is_dropped_and_a_sure_neighbour_is_not():
    for score, count in ((0.3, 1), (0.7, 2)):
        camera = Camera()
        for step in range(6):
            found = camera.see([car(step, 0.9), car(step, score, top=44)])
        assert len(found) == count


@pytest.mark.parametrize(
    "then",
    [{"frame": street(seed=1), "time": 0.5}, {"time": 9.0}, {"time": 0.0}, {"time": 0.5, "clip": "next"}],
    ids=["cut", "gap", "rewind", "clip"],
)
def test_tracks_end(then):
    camera, other = Camera(), Camera()
    known = warmed(camera, time=lambda step: step / 10)
    warmed(other, time=lambda step: step / 10)
    found = camera.see([car(5, 0.4)], **then)
    assert ids(found)[0] > known[0] and found.scores.tolist() == pytest.approx([0.4])
    assert not len(other.see([], **then))


def test_dropped_frames_do_no_harm_when_times_are_given():
    camera = Camera()
    steps = [0, 1, 2, 3, 9, 10, 17, 18, 26]
    assert [ids(camera.see([car(step)], time=step / 30)) for step in steps] == [[1]] * len(steps)


def test_it_holds_while_the_camera_pans():
    camera = Camera()
    for step in range(12):
        rows = [car(30 - 2 * step)]
        assert ids(camera.see(rows, drawn(rows, pan=16 * step), time=step / 10)) == [1]


def test_photographs_stay_as_they_are():
    camera, plain = Camera(), Camera(method="none")
    for seed in range(6):
        rows = [car(0, 0.3, top=44), car(0, 0.9 - seed / 10), car(9, 0.1)]
        found = camera.see(rows, street(seed))
        tiny.assert_same_detections([found], [plain.see(rows, street(seed))])
        assert ids(found) == [-1, -1]


def test_snapshots_of_one_camera_keep_their_scores_and_gain_no_box():
    camera, random, changed = Camera(), np.random.default_rng(0), 0
    for _ in range(40):
        rows = [car(random.integers(34), random.uniform(0.3, 1), top=top) for top in (10, 50, 90)]
        changed += sorted(camera.see(rows).scores.tolist()) != pytest.approx(sorted(row[4] for row in rows))
    assert changed <= 2


def test_other_methods_are_tracked_only_when_asked():
    for method, overrides, tracked in (
        ("clahe", [], False),
        ("clahe", ["TTA.TRACK", True], True),
        (None, ["TTA.TRACK", False], False),
    ):
        assert Camera(method=method, overrides=overrides).see([car(0)]).has("track_ids") == tracked


def test_saving_and_copying_carry_the_tracks_and_a_reset_ends_them(tmp_path):
    camera, loaded = Camera(), Camera()
    known = warmed(camera)
    camera.predictor.save(tmp_path / "state")
    loaded.predictor.load(tmp_path / "state")
    copied = copy.deepcopy(camera.predictor)
    expected = camera.see([])
    for found in (loaded.see([]), copied(street())):
        tiny.assert_same_detections([found], [expected])
        assert ids(found) == known
    camera.predictor.reset()
    assert not len(camera.see([]))


@pytest.mark.parametrize("when", [{"time": "noon"}, {"time": float("nan")}, {"time": [1, 2]}, {"clip": 1.5}])
def test_a_bad_time_or_clip_is_named(when):
    with pytest.raises(UserError, match=f"{next(iter(when))} must be"):
        Camera().see([], **when)


def followed(follower, rows, outputs=None, **fields):
    table, glimpse = torch.tensor(rows).float().view(-1, 6), Glimpse.of(drawn(rows))
    columns = {"pred_boxes": Boxes(table[:, :4]), "scores": table[:, 4], "pred_classes": table[:, 5].long()}
    found = with_frame_outputs(Instances((HEIGHT, WIDTH), **columns, **fields), outputs or {})
    return follower.follow(found, glimpse, follower.passages([glimpse])[0]).result()


@pytest.mark.parametrize("outputs", [{}, {"panoptic_seg": (None, [])}])
def test_masks_stay_with_their_objects_and_none_is_made_up(outputs):
    follower = Follower(0.1)
    for step in range(6):
        rows = [car(step, 0.3, top=10), car(step, 0.9, top=80)]
        found = followed(follower, rows, outputs, pred_masks=torch.tensor([10, 80]))
    assert (
        found.pred_masks.tolist()
        == found.pred_boxes.tensor[:, 1].tolist()
        == [[80, 10], [10, 80]][bool(outputs)]
    )
    assert frame_outputs(found) == outputs and min(ids(found)) > 0
    assert not len(followed(follower, [], outputs, pred_masks=torch.zeros(0)))


def test_any_boxes_give_sound_results_and_bounded_tracks():
    follower, random = Follower(0.2), np.random.default_rng(0)
    for step in range(40):
        corners = random.uniform(0, 100, (count := random.choice([0, 1, 200]), 2))
        sides = random.choice([0, 5, 20], (count, 2))
        rows = np.c_[corners, corners + sides, random.uniform(0.04, 1, count), random.integers(3, size=count)]
        found = followed(follower, [car(step % 30), *rows.tolist()])
        given = [each for each in ids(found) if each > 0]
        assert len(given) == len(set(given)) and found.pred_boxes.tensor.isfinite().all()
        assert found.scores.min() >= 0.2 and found.scores.max() <= 1
        assert len(follower._tracker.tracks) <= MAX_TRACKS + 201


def with_hindsight(script, frames=8, start=0):
    camera, ahead, final = Camera(), LookAhead(frames), []
    for step, rows in enumerate(script):
        if step == start:
            ahead, final = LookAhead(frames), []
        final += ahead.push(step, camera.follow(rows))
        assert len(ahead.waiting) <= frames
    return {step: each.result() for step, each in final + ahead.flush()}


def test_looking_ahead_lifts_a_faint_start_and_closes_a_gap():
    script = [[car(step, 0.1 if step < 3 else 0.9)] * (step not in range(8, 12)) for step in range(16)]
    past, both = with_hindsight(script, frames=0), with_hindsight(script)
    assert list(both) == list(range(16))
    for step in (2, 11):
        assert not len(past[step]) and ids(both[step]) == ids(both[5])
        assert both[step].pred_boxes.tensor.tolist() == [pytest.approx(car(step)[:4], abs=1)]
    resumed = with_hindsight(script, start=9)
    tiny.assert_same_detections(list(resumed.values()), [both[step] for step in range(9, 16)])
