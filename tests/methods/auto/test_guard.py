"""The guard keeps what helps and drops what harms; auto chooses among its corrections with it."""

import copy

import cv2
import numpy as np
import pytest
import torch
from detectron2.structures import Boxes, Instances

import tiny
from cd_buffer_d2 import METHOD_REGISTRY, AdaptivePredictor, Method, UserError
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.methods.auto.corrections.early_norms import EarlyNorms
from cd_buffer_d2.methods.auto.guard import NO_FRAME
from cd_buffer_d2.methods.auto.ledger import AUDIT_PERIOD, Ledger
from cd_buffer_d2.methods.auto.merit import Masses
from cd_buffer_d2.methods.auto.second_look import fused, second_look
from cd_buffer_d2.methods.restoration import restore_contrast
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.detector import frame_outputs, with_frame_outputs
from cd_buffer_d2.scene.look import Look
from cd_buffer_d2.scene.monitor import Novelty, WeatherMonitor

GUARD = ["TTA.GUARD", True]


def textures(count, level, spread, seed=0):
    """Unrelated grey frames of this brightness and contrast."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        cells = cv2.resize(
            random.normal(level, spread, (32, 64)), (256, 128), interpolation=cv2.INTER_NEAREST
        )
        yield np.dstack([cells.clip(0, 255).astype(np.uint8)] * 3)


def fog(count, seed=0):
    return list(textures(count, 150, 8, seed))


def day(count, seed=1):
    return list(textures(count, 110, 40, seed))


class ContrastLover:
    """Finds one box, the more surely the nearer the frame's contrast is to the one it was made for."""

    def __init__(self, best):
        self.best, self.passes = best, 0

    def __call__(self, images):
        self.passes += len(images)
        box, label = torch.tensor([[10.0, 10, 50, 40]]), torch.tensor([0])
        scores = [0.9 * torch.exp(-0.5 * (255 * image.std() / self.best).log().abs()) for image in images]
        return [{"boxes": box, "scores": score[None], "labels": label} for score in scores]


def scores(model, frames, **options):
    predictor = AdaptivePredictor.from_module(model, **options)
    return np.array([predictor(frame).scores.item() for frame in frames]), predictor


def boxes(*rows, **fields):
    rows = torch.tensor(rows, dtype=torch.float32).view(-1, 6)
    columns = {"pred_boxes": Boxes(rows[:, :4]), "scores": rows[:, 4], "pred_classes": rows[:, 5].long()}
    return Instances((100, 100), **columns, **fields)


@pytest.mark.parametrize("options", [{}, {"method": "clahe", "overrides": GUARD}], ids=["auto", "clahe"])
def test_a_helpful_correction_is_kept_and_a_harmful_one_dropped(options):
    frames = fog(20)
    helped, predictor = scores(ContrastLover(40), frames, **options)
    assert (helped > scores(ContrastLover(40), frames, method="none")[0] + 0.1)[1:].all()
    assert predictor.status.corrections == (options.get("method", "contrast"),)

    spared, predictor = scores(ContrastLover(8), frames, **options)
    assert spared.tolist() == scores(ContrastLover(8), frames, method="none")[0].tolist()
    assert (scores(ContrastLover(8), frames, method="clahe")[0] < spared - 0.1).all()
    assert str(predictor.status) == "Standing aside: no gain shown."
    assert predictor.shift is None


def test_a_correction_that_turns_harmful_in_the_same_weather_is_dropped():
    model = ContrastLover(40)
    _, predictor = scores(model, fog(40))
    model.best = 8
    for frame in fog(AUDIT_PERIOD + 12, seed=2):
        predictor(frame)
    assert predictor.status.corrections == ()


def test_it_costs_about_one_pass_and_repeats_cost_no_more():
    for frames, most in (
        (fog(100), 110),
        ([frame for frame in fog(10) for _ in range(10)], 105),
        (day(100), 100),
    ):
        model = ContrastLover(40)
        predictor = AdaptivePredictor.from_module(model)
        model.passes = 0
        predictor(frames)
        assert 100 <= model.passes <= most
    assert str(predictor.status) == "Standing aside: nothing to correct."


def test_a_still_camera_is_served():
    found, _ = scores(ContrastLover(40), fog(1) * 5)
    assert (found > scores(ContrastLover(40), fog(1), method="none")[0] + 0.1).all()


def test_the_status_goes_with_a_copy_and_ends_with_a_load(tmp_path):
    _, predictor = scores(ContrastLover(40), fog(3))
    assert copy.deepcopy(predictor).status == predictor.status != NO_FRAME
    predictor.save(tmp_path / "state")
    predictor.load(tmp_path / "state")
    assert predictor.status == NO_FRAME


def test_a_state_of_other_corrections_is_refused(tiny_config, tmp_path):
    saved, other = (
        AdaptivePredictor(tiny_config(f"TTA.AUTO.{key}", False)) for key in ("CONTRAST", "EARLY_NORMS")
    )
    saved(fog(2))
    saved.save(tmp_path / "state")
    with pytest.raises(UserError, match="other TTA settings"):
        other.load(tmp_path / "state")
    assert not other.pipeline.adapter.guard.ledger.sums.any()


@pytest.mark.parametrize(("push", "kept"), [(3.0, True), (-3.0, False)])
def test_it_judges_a_method_that_trains_the_models_weights(tiny_config, monkeypatch, push, kept):
    monkeypatch.setattr(METHOD_REGISTRY, "_obj_map", dict(METHOD_REGISTRY))

    @METHOD_REGISTRY.register()
    class Bias(Method):
        name = "bias"

        def trainable(self):
            return [self.model.roi_heads.box_predictor.cls_score.bias]

        def losses(self, result):
            return {"background": push * self.trainable()[0][-1]}

    settings = ["TTA.METHOD", "bias", "TTA.LR", 3.0]
    guarded = tiny.online(tiny_config(*settings, *GUARD))
    expected = tiny.online(tiny_config(*settings) if kept else tiny_config("TTA.METHOD", "none"))
    for batch in tiny.batches(tiny_config(), "scenes_val+limit=12"):
        found, wanted = guarded.step(batch), expected.step(batch)
    tiny.assert_same_detections(found, wanted)
    assert guarded.status.corrections == (("bias",) if kept else ())
    assert guarded.progress.updates == 3


def test_under_the_guard_cd_buffer_learns_the_same_and_is_saved_whole(tiny_config, tmp_path):
    frames = [read_frame(record) for record in load_dataset(tiny.FOG).records]
    guarded, plain, loaded = (
        AdaptivePredictor(tiny_config(*extra), source=tiny.SOURCE, method="cd_buffer_light")
        for extra in (GUARD, [], GUARD)
    )
    for predictor in (guarded, plain):
        predictor(frames[:4])
    torch.testing.assert_close(
        guarded.pipeline.adapter.guard.runs[1].state()[0], plain.pipeline.adapter.state()[0], rtol=0, atol=0
    )
    guarded.save(tmp_path / "state")
    loaded.load(tmp_path / "state")
    copied = copy.deepcopy(guarded)
    expected = guarded(frames[4:8])
    for other in (loaded, copied):
        tiny.assert_same_detections(other(frames[4:8]), expected)
        assert other.shift == guarded.shift


def test_with_clear_images_clear_weather_gets_the_source_model(tiny_config):
    cfg = tiny_config("INPUT.MIN_SIZE_TEST", 96, "INPUT.MAX_SIZE_TEST", 256, "TTA.TRACK", False)
    predictor, unadapted = (
        AdaptivePredictor(cfg, source="scenes_train+limit=32"),
        AdaptivePredictor(cfg, method="none"),
    )
    for weather in ("", "+fog=40", ""):
        frames = [read_frame(record) for record in load_dataset(f"scenes_val+limit=10{weather}").records]
        found = predictor(frames)
        assert (predictor.shift > 1) == bool(weather) == (predictor.status.reason != "clear weather")
        if not weather:
            tiny.assert_same_detections(found[-1:], [unadapted(frames[-1])])


@pytest.mark.parametrize(("variant", "source"), [("bn", None), ("folded", tiny.SOURCE)])
def test_early_norms_give_a_frame_the_sources_moments(tiny_config, variant, source):
    cfg = tiny_config("TTA.METHOD", "auto", variant=variant)
    statistics, model, outputs = tiny.online(cfg, source=source).source, build_source_model(cfg), []
    detector = OnlineDetector(cfg, model, statistics, EarlyNorms)
    site = model.layout.norms[0]
    site.on_output(lambda y: outputs.append(torch.var_mean(y[:, :, :24], (0, 2, 3), correction=0)))
    detector.step(tiny.batches(cfg)[0][:1])
    expected = site.norm.weight**2, site.norm.bias  # what batch norm makes of its own statistics
    if source:
        reference = tiny.online(tiny_config("TTA.METHOD", "none", variant=variant))
        reference.model.layout.norms[0].on_output(
            lambda y: outputs.append(torch.var_mean(y[:, :, :24], (0, 2, 3), correction=0))
        )
        reference.step([entry for batch in tiny.batches(cfg, source) for entry in batch])
        expected = outputs[1]
    torch.testing.assert_close(outputs[0], expected, rtol=0.01, atol=1e-3)


def test_a_model_without_stored_statistics_or_clear_images_gets_contrast_alone(tiny_config):
    for variant in ("folded", "swin"):
        runs = AdaptivePredictor(tiny_config(variant=variant)).pipeline.adapter.guard.runs
        assert [run.method.name for run in runs] == ["none", "contrast"]


def merit(before, after, best_score=0.8**0.25):
    return Masses.of(before, after).merit(best_score)


def test_merit_by_hand():
    before, box = boxes([0, 0, 10, 10, 1.0, 0]), [0, 0, 10, 11]
    assert merit(before, before) == 0
    assert merit(boxes(), boxes()) is None
    assert merit(boxes(), before) == pytest.approx(2 / 1.2)
    assert merit(before, boxes([*box, 0.5, 0])) == pytest.approx(2 * 1.5 * (1 / 16 - 1) / (1 + 1 / 16 + 0.2))
    for traded in ([50, 50, 60, 60, 1.0, 0], [*box, 1.0, 1]):  # as much confidence, in something else
        assert merit(before, boxes(traded)) == pytest.approx(-1 / 2.2)


def test_fusing_by_hand():
    first = [[0, 0, 10, 10, 0.6, 0], [50, 50, 60, 60, 0.4, 0], [80, 80, 90, 90, 0.1, 0]]
    second = boxes([20, 20, 30, 30, 0.9, 1], [0, 0, 10, 14, 0.4, 0])
    both, added = [0, 0, 10, 11.6, 0.5, 0], [20, 20, 30, 30, 0.45, 1]
    expected = boxes(both, added, [50, 50, 60, 60, 0.28, 0], [80, 80, 90, 90, 0.055, 0])
    tiny.assert_same_detections([fused(boxes(*first), second)], [expected], tolerance=1e-6)
    masked = fused(boxes(*first, pred_masks=torch.arange(3)), second)
    assert masked.pred_masks.tolist() == [0, 1, 2]
    assert masked.scores.tolist() == pytest.approx([0.5, 0.28, 0.055])
    pairs = (boxes(), second), (second, boxes()), (boxes(), boxes())
    assert [len(fused(*pair)) for pair in pairs] == [2, 2, 0]


def test_a_second_look_loses_no_box_and_returns_none_below_the_cut():
    first = boxes([0, 0, 10, 10, 0.9, 0], [50, 50, 60, 60, 0.31, 0])
    second = boxes([20, 20, 30, 30, 0.99, 0], [70, 70, 80, 80, 0.98, 0], [30, 0, 40, 10, 0.5, 0])
    for most, lefts in ((2, [0, 50]), (3, [0, 20, 50]), (None, [0, 20, 70, 50])):
        found = fused(first, second, cut=0.3, lowest=0.3, most=most)
        assert found.pred_boxes.tensor[:, 0].tolist() == lefts
        assert found.scores[0] > 0.85 and found.scores.min() > 0.3


def test_the_mirror_does_not_turn_left_into_right():
    def sign_reader(images):
        rows, columns = (images[0][0] > 0.9).nonzero().T
        box = torch.stack([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]).float()
        points_right = columns.float().mean() > (box[0] + box[2]) / 2
        return [
            {
                "boxes": box[None],
                "scores": 0.8 + 0.1 * points_right[None],
                "labels": points_right[None].long(),
            }
        ]

    frame = np.minimum(day(1)[0], 170)
    frame[20:60, 30:50] = frame[35:45, 50:80] = 255
    found = AdaptivePredictor.from_module(sign_reader, method="auto_thorough")(frame)
    assert found.pred_classes.tolist() == [0] and found.scores.item() > 0.7


def test_fusing_leaves_panoptic_segments_with_their_objects():
    first = boxes([0, 0, 10, 10, 0.6, 0], [50, 50, 60, 60, 0.5, 1], pred_masks=torch.arange(2))
    segments = [{"instance_id": 0, "category_id": 0}, {"instance_id": 1, "category_id": 1}]
    found = fused(
        with_frame_outputs(first, {"panoptic_seg": (None, segments)}), boxes([50, 50, 60, 60, 0.9, 1])
    )
    assert found.scores.tolist() == pytest.approx([0.48, 0.7])
    for segment in frame_outputs(found)["panoptic_seg"][1]:
        assert found.pred_classes[segment["instance_id"]] == segment["category_id"]


def test_the_second_look_keeps_signed_colours(tiny_config):
    detector, seen = tiny.online(tiny_config("TTA.METHOD", "none", "INPUT.FORMAT", "YUV-BT.601")), []
    detector.model.on_frames(seen.extend)
    colour = torch.tensor([0.5, -0.2, 0.1])
    second_look(detector, [{"image": colour.view(3, 1, 1).expand(3, 40, 40)}], [boxes()])
    torch.testing.assert_close(seen[0].mean((1, 2)), colour)


@pytest.mark.parametrize(("right", "width"), [(50, 665), (90, 393)])  # objects of 57 and 98 input pixels
def test_the_second_look_enlarges_small_objects_shrinks_large_ones_and_is_mapped_back(right, width):
    def bright_patch(images):
        rows, columns = (images[0][0] > 0.9).nonzero().T
        box = torch.stack([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1])
        seen.append(images[0].shape[2])
        return [{"boxes": box[None].float(), "scores": torch.tensor([0.8]), "labels": torch.tensor([0])}]

    seen, frame = [], np.minimum(day(1)[0], 170)
    frame[20:60, 30:right] = 255
    found = AdaptivePredictor.from_module(bright_patch, method="auto_thorough", max_size=512)(frame)
    assert seen[-2:] == [512, width]
    assert found.scores.tolist() == pytest.approx([0.8])
    assert found.pred_boxes.tensor.tolist() == [pytest.approx([30, 20, right, 60], abs=1)]


def test_a_stronger_correction_must_beat_the_winner_and_not_just_the_source_model():
    ledger, offered = Ledger([False, True, False]), [1, 2]
    merits = {(0, 1): 0.5, (0, 2): 0.3, (1, 2): -0.2}
    for _ in range(30):
        if duel := ledger.next_duel(1, offered):
            ledger.record(duel, [merits[duel]])
    assert ledger.choice(offered) == 1
    merits[1, 2] = 0.6
    ledger.doubt()
    for _ in range(6):
        if duel := ledger.next_duel(1, offered):
            ledger.record(duel, [merits[duel]])
    assert [ledger.choice(each) for each in (offered, [1], [])] == [2, 1, 0]


def test_a_change_of_weather_is_noticed_within_three_frames():
    monitor, frames = WeatherMonitor(), [*day(30), *textures(30, 25, 12), *fog(30)]
    changes = [
        index for index, frame in enumerate(frames) if monitor.observe(Look.of(frame)) is Novelty.NEW_WEATHER
    ]
    assert len(changes) == 2 and 30 <= changes[0] < 33 and 60 <= changes[1] < 63


@pytest.mark.parametrize("strength", [0.3, 1.0])
def test_restoring_contrast_follows_its_formula(strength):
    frame = cv2.add(read_frame(load_dataset(tiny.FOG).records[0]), (-60, 0, 40, 0))
    luma = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
    full = cv2.createCLAHE(2.0, (8, 8)).apply(luma)[..., None] + 0.5 * (1.0 * frame - luma[..., None])
    full += full.mean() - full.mean((0, 1)) + (6, 0, -6)
    expected = (strength * full + (1 - strength) * frame).clip(0, 255)
    assert np.abs(restore_contrast(frame, strength) - expected).max() < 2.6


def test_neither_one_bad_frame_nor_a_few_empty_ones_unseat_a_winner():
    ledger = Ledger([False, False])
    ledger.record((0, 1), [0.4] * 4 + [-3.0] + [0.0] * 8)
    assert ledger.choice([1]) == 1
    ledger.record((0, 1), [-0.4] * 2)
    assert ledger.choice([1]) == 0


def test_settled_duels_of_corrections_not_in_use_are_rare():
    for merits, in_use in (({(0, 1): 0.5, (1, 2): 0.5}, 2), ({(0, 1): 0.5, (1, 2): -0.5}, 1)):
        ledger, stronger = Ledger([False, True, False]), []
        for _ in range(1000):
            duel = ledger.next_duel(1, [1, 2])
            stronger.append(duel and duel[1])
            if duel:
                ledger.record(duel, [merits[duel]])
        late = stronger[500:]
        assert ledger.choice([1, 2]) == in_use
        assert late.count(in_use) == 20 and late.count(3 - in_use) == 5  # every 25th frame, and every 97th


def test_a_close_contest_of_the_last_correction_is_fought_on_every_frame_but_not_for_ever():
    ledger, fought = Ledger([False, False]), []
    for _ in range(122):
        fought.append(duel := ledger.next_duel(1, [1]))
        if duel:
            ledger.record(duel, [0.0])
    assert all(fought[:32]) and sum(map(bool, fought[32:])) in (10, 11)  # then every eighth or ninth
