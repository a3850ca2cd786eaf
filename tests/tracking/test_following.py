"""Objects keep their ids and steady scores through a video, and photographs stay as they are."""

import copy

import numpy as np
import pytest
import torch
from detectron2.structures import Boxes, Instances

import tiny
from cd_buffer_d2 import AdaptivePredictor, UserError
from cd_buffer_d2.modeling.detector import frame_outputs, with_frame_outputs
from cd_buffer_d2.modeling.limits import Limits
from cd_buffer_d2.tracking import Follower, Glimpse, LookAhead
from cd_buffer_d2.tracking.tracker import MAX_LOST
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


def test_each_box_says_whether_the_model_saw_it_and_keeps_the_models_score():
    camera = Camera()
    for step in range(5):
        camera.see([car(step, 0.9), car(step, 0.7, top=80)])
    found = camera.see([car(5, 0.125)], drawn([car(5), car(5, top=80)]))
    assert (ids(found), found.seen.tolist()) == ([1, 2], [True, False])
    assert found.model_scores.tolist() == [0.125, 0] and found.scores.min() > 0.5


def test_with_tracking_off_the_outputs_are_the_models_own():
    camera = Camera(overrides=["TTA.TRACK", False])
    for step in range(8):
        rows = [car(step, 0.375, top=44), car(step, 0.875 if step < 6 else 0.25)] * (step != 5)
        found = camera.see(rows)
        assert set(found.get_fields()) == {"pred_boxes", "scores", "pred_classes"}
        assert (
            torch.column_stack([found.pred_boxes.tensor, found.scores, found.pred_classes]).tolist() == rows
        )


@pytest.mark.parametrize(("rate", "timed"), [(2, True), (10, True), (30, True), (60, True), (30, False)])
def test_a_hidden_car_keeps_its_id_for_the_same_seconds_at_any_rate(rate, timed):
    def id_after(hidden, lost_seconds=1.2):
        follower, back = Follower(Limits(0.25), lost_seconds, None if timed else rate), (1 + hidden) * rate
        for step in range(round(back) + 1):
            rows = [car(step / rate, speed=60)] * (not rate <= step < back)
            found = followed(follower, rows, time=step / rate if timed else None)
        return ids(found)

    assert (id_after(1), id_after(1.5), id_after(1.5, lost_seconds=2)) == ([1], [2], [1])


def test_the_keys_set_the_rate_and_the_seconds():
    for overrides, expected in (([], 2), (["TTA.FRAME_RATE", 10], 1), (["TTA.LOST_SECONDS", 2], 1)):
        camera = Camera(overrides=overrides)
        found = [camera.see([car(3)] * (not 3 <= step < 14)) for step in range(15)]
        assert ids(found[-1]) == [expected]
    for key in ("TTA.FRAME_RATE", "TTA.LOST_SECONDS"):
        with pytest.raises(UserError, match=key):
            Camera(overrides=[key, -1])


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("between", "kept"),
    [([0], True), ([255], True), ([0, 0, 255], True), ([street(seed=1)], True), ([0] * 15, False)],
    ids=["black", "white", "several", "glitch", "too long"],
)
def test_parked_cars_keep_their_ids_when_the_view_is_lost_for_a_moment(between, kept, timed, tmp_path):
    camera, parked, clock = Camera(), [car(3), car(12, 0.7)], iter(range(99))

    def see(*shown):
        return ids(camera.see(*shown, time=next(clock) / 10 if timed else None))

    assert [see(parked) for _ in range(4)][-1] == [1, 2]
    for picture in between:
        assert see([], np.zeros_like(street()) + np.uint8(picture)) == []
    camera.predictor.save(tmp_path / "state")
    camera.predictor.reset()
    camera.predictor.load(tmp_path / "state")
    see(parked, drawn(parked) // 2)  # as in night mode
    assert see(parked, drawn(parked) // 2) == ([1, 2] if kept else [3, 4])


@pytest.mark.parametrize("rate", [5, 30])
def test_two_lucky_frames_hold_a_faint_box_at_the_cut_for_two_seconds_and_no_longer(rate):
    follower = Follower(Limits(0.5), 1)
    scores = [0.2] * rate + [0.7] * 2 + [0.2] * 4 * rate
    shown = [len(followed(follower, [car(3, score)], time=at / rate)) for at, score in enumerate(scores)]
    assert np.flatnonzero(shown)[[0, -1]] / rate == pytest.approx([1, 3 + 1 / rate], abs=1.1 / rate)


def test_filled_in_boxes_keep_within_the_count_and_the_overlap():
    camera = Camera(overrides=["TEST.DETECTIONS_PER_IMAGE", 2])
    for step in range(8):
        scores = (0.9, 0.8, 0.6, 0.5) if step < 5 else (0.5, 0.6, 0.8, 0.9)
        assert len(camera.see([car(step, score, top=30 * row) for row, score in enumerate(scores)])) == 2
    camera = Camera(overrides=["MODEL.ROI_HEADS.NMS_THRESH_TEST", 0.1])
    for left in (100, 80, 60, 40):
        camera.see([car(0, 0.9), car(left, 0.7, speed=1)])
    assert ids(camera.see([car(0, 0.9)])) == [1]  # the other is expected to cover a third of it


def test_a_crowd_keeps_its_ids_even_over_a_frame_without_boxes():
    crowd = [[8 * x, 12 * y, 8 * x + 5, 12 * y + 8, 0.9 - x / 100, 0] for x in range(40) for y in range(10)]
    camera = Camera()
    found = [camera.see(crowd * (step != 3), drawn(crowd), time=step / 10) for step in range(6)]
    assert [sorted(ids(each)) for each in found] == [list(range(1, 401))] * 6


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
    started = AdaptivePredictor.from_module(camera.detector, min_score=0.25, state=tmp_path / "state")
    assert not len(started(street()))


@pytest.mark.parametrize("when", [{"time": "noon"}, {"time": float("nan")}, {"time": [1, 2]}, {"clip": 1.5}])
def test_a_bad_time_or_clip_is_named(when):
    with pytest.raises(UserError, match=f"{next(iter(when))} must be"):
        Camera().see([], **when)


def followed(follower, rows, outputs=None, time=None, **fields):
    table, glimpse = torch.tensor(rows).float().view(-1, 6), Glimpse.of(drawn(rows), time)
    columns = {"pred_boxes": Boxes(table[:, :4]), "scores": table[:, 4], "pred_classes": table[:, 5].long()}
    found = with_frame_outputs(Instances((HEIGHT, WIDTH), **columns, **fields), outputs or {})
    return follower.follow(found, glimpse, follower.passages([glimpse])[0]).result()


@pytest.mark.parametrize("outputs", [{}, {"panoptic_seg": (None, [])}])
def test_masks_stay_with_their_objects_and_none_is_made_up(outputs):
    follower = Follower(Limits(0.1), 1)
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
    follower, random = Follower(Limits(0.2), 1), np.random.default_rng(0)
    for step in range(40):
        corners = random.uniform(0, 100, (count := random.choice([0, 1, 200]), 2))
        sides = random.choice([0, 5, 20], (count, 2))
        rows = np.c_[corners, corners + sides, random.uniform(0.04, 1, count), random.integers(3, size=count)]
        found = followed(follower, [car(step % 30), *rows.tolist()])
        given = [each for each in ids(found) if each > 0]
        assert len(given) == len(set(given)) and found.pred_boxes.tensor.isfinite().all()
        assert found.scores.min() >= 0.2 and found.scores.max() <= 1
        assert len(follower._tracker.tracks) <= MAX_LOST + 2 * 201


def with_hindsight(script, frames=8, start=0):
    camera, ahead, final = Camera(), LookAhead(frames), []
    for step, rows in enumerate(script):
        if step == start:
            ahead, final = LookAhead(frames), []
        final += ahead.push(step, camera.follow(rows))
        assert len(ahead.waiting) <= frames
    return {step: each.result() for step, each in final + ahead.flush()}


def test_frames_that_wait_are_stored_with_their_own_scores_and_limits():
    camera, ahead, loaded = Camera(overrides=["TEST.DETECTIONS_PER_IMAGE", 1]), LookAhead(8), LookAhead(8)
    for step in range(6):
        ahead.push(step, camera.follow([car(step, 0.9 - step / 10, top=40 if step < 5 else 90)]))
    loaded.load_state(*ahead.state(), 0.25)
    for (_, ours), (_, theirs) in zip(ahead.flush(), loaded.flush(), strict=True):
        ours, theirs = ours.result(), theirs.result()
        assert len(ours) == 1 and (ids(ours), ours.model_scores) == (ids(theirs), theirs.model_scores)


def test_looking_ahead_lifts_a_faint_start_and_closes_a_gap():
    script = [[car(step, 0.1 if step < 3 else 0.9)] * (step not in range(8, 12)) for step in range(16)]
    past, both = with_hindsight(script, frames=0), with_hindsight(script)
    assert list(both) == list(range(16))
    for step in (2, 11):
        assert not len(past[step]) and ids(both[step]) == ids(both[5])
        assert both[step].pred_boxes.tensor.tolist() == [pytest.approx(car(step)[:4], abs=1)]
    resumed = with_hindsight(script, start=9)
    tiny.assert_same_detections(list(resumed.values()), [both[step] for step in range(9, 16)])
