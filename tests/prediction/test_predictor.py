"""AdaptivePredictor."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import supervision
import torch
from detectron2.config import get_cfg
from detectron2.engine import DefaultPredictor
from detectron2.structures import Instances

import tiny
from cd_buffer_d2 import AdaptivePredictor, UserError
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.prediction.detections import to_supervision
from scripted import Scripted, car, drawn


@pytest.fixture(scope="module")
def frames():
    return [read_frame(record) for record in load_dataset(tiny.FOG).records]


def test_unadapted_it_equals_default_predictor_on_a_stock_config(tiny_config, frames):
    ours, stock = tiny_config("INPUT.FORMAT", "RGB", "DATASETS.TRAIN", ()), get_cfg()
    for key in ("MODEL", "INPUT"):
        stock[key] = ours[key]
    stock.DATASETS.TEST = ("unused",)
    expected = DefaultPredictor(stock)(frames[0])["instances"]
    tiny.assert_same_detections(
        [AdaptivePredictor(stock, method="none")(frames[0])], [expected], tolerance=1e-4
    )
    assert "TTA" not in stock


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_takes_the_trainers_step_inside_any_gradient_mode(tiny_config, frames, mode):
    cfg = tiny_config("TTA.METHOD", "cd_buffer_light", "TTA.LR", 0.01)
    detector = tiny.online(cfg)
    with mode():
        predictor = AdaptivePredictor(cfg, source=tiny.SOURCE)
        predictor.reset()
        for start, batch in zip((0, 4), tiny.batches(cfg), strict=False):
            tiny.assert_same_detections(predictor(frames[start : start + 4]), detector.step(batch))
    assert predictor.shift == detector.metrics["shift"]


def test_freeze_save_load_and_reset(tiny_config, frames, tmp_path):
    predictor, other = (AdaptivePredictor(tiny_config(), source=tiny.SOURCE) for _ in range(2))
    assert predictor.shift is None
    first = [predictor(frame) for frame in frames[:6]]
    assert isinstance(first[0], Instances)
    assert predictor.shift > 1
    predictor.freeze()
    frozen = predictor(frames[6])
    predictor(frames[7:])
    tiny.assert_same_detections([predictor(frames[6])], [frozen])
    predictor.freeze(False)

    predictor.save(tmp_path / "state.safetensors")
    other.load(tmp_path / "state.safetensors")
    assert other.shift == predictor.shift
    tiny.assert_same_detections(other(frames[6:]), predictor(frames[6:]))
    predictor.reset()
    tiny.assert_same_detections([predictor(frame) for frame in frames[:6]], first)


@pytest.mark.parametrize(
    ("overrides", "variant", "cause"),
    [
        (["TTA.METHOD", "dua"], "bn", "other TTA.METHOD"),
        ([], "folded", "other MODEL.WEIGHTS"),
        (["TTA.PLUS.SPECTRUM", False], "bn", "other TTA settings"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(tiny_config, tmp_path, overrides, variant, cause):
    AdaptivePredictor(tiny_config(), source=tiny.SOURCE).save(tmp_path / "state")
    with pytest.raises(UserError, match=cause):
        AdaptivePredictor(tiny_config(*overrides, variant=variant), source=tiny.SOURCE).load(
            tmp_path / "state"
        )


def test_a_state_from_another_source_is_refused(tiny_config, tmp_path):
    AdaptivePredictor(tiny_config(), source=tiny.SOURCE).save(tmp_path / "state")
    with pytest.raises(UserError, match="another source"):
        AdaptivePredictor(tiny_config(), source="scenes_val+limit=8").load(tmp_path / "state")


def test_mask_rcnn_keeps_its_masks(tiny_config, frames):
    found = AdaptivePredictor(tiny_config(variant="mask"))(frames[0])
    assert len(found) > 0
    assert found.pred_masks.shape == (len(found), 96, 256)


def test_what_is_not_a_frame_is_refused(tiny_config, frames):
    predictor = AdaptivePredictor(tiny_config())
    for wrong in (None, frames[0] / 255, frames[0][:, :, 0]):
        with pytest.raises(UserError, match="A frame must be"):
            predictor(wrong)


def test_code_for_default_predictor_works(tiny_config, frames):
    found = AdaptivePredictor(tiny_config(variant="mask"))(frames[0])
    assert found["instances"] is found and "instances" in found and "sem_seg" not in found
    assert len(found[found.scores > found.scores.min()]) == len(found) - 1
    with pytest.raises(KeyError):
        found["panoptic_seg"]
    theirs = supervision.Detections.from_detectron2(found)
    assert theirs.xyxy.tolist() == found.pred_boxes.tensor.tolist()
    assert theirs.mask.shape == found.pred_masks.shape
    tiny.assert_same_detections([pickle.loads(pickle.dumps(found))["instances"]], [found])


def test_classes_and_min_score_are_arguments(tiny_config, frames):
    cfg = tiny_config("MODEL.CLASS_NAMES", ("car", "person"))
    everything = AdaptivePredictor(cfg)(frames[0])
    people = everything[everything.pred_classes == 1]
    cut = float(people.scores[1:3].mean())
    for classes in (["person"], np.array([1])):
        found = AdaptivePredictor(cfg, classes=classes, min_score=cut)(frames[0])
        assert found.scores.tolist() == pytest.approx(people.scores[:2].tolist())
    for wrong, complaint in (({"classes": "car"}, "a list of names"), ({"min_score": 50}, "from 0 to 1")):
        with pytest.raises(UserError, match=complaint):
            AdaptivePredictor(cfg, **wrong)


def test_supervision_counts_and_draws_the_tracks():
    detector, line = Scripted(), supervision.LineZone(supervision.Point(80, 0), supervision.Point(80, 120))
    predictor = AdaptivePredictor.from_module(detector, class_names=["bus\n", "car\n"], classes=["car"])
    for step in range(14):
        detector.rows = [car(step, 0.75, label=1), car(step, top=80)] * (0 < step != 12)
        found = predictor(frame := drawn(detector.rows))
        line.trigger(theirs := to_supervision(found[found.scores > 0.5]))
        assert (supervision.LabelAnnotator().annotate(frame.copy(), theirs) != frame).any() == (step > 0)
        assert theirs["seen"].tolist() == [step != 12] * (step > 0)
    assert line.in_count + line.out_count == 1
    assert (theirs.tracker_id, theirs["class_name"], theirs["model_score"]) == ([1], ["car"], [0.75])


def test_supervision_gets_masks_and_no_ids_without_tracking(tiny_config, frames):
    found = AdaptivePredictor(tiny_config(variant="mask"), method="none")(frames[0])
    theirs = to_supervision(found)
    assert theirs.tracker_id is None and np.array_equal(theirs.mask, found.pred_masks)
    assert theirs["class_name"].tolist() == [f"class {index}" for index in found.pred_classes]


@pytest.mark.parametrize("method", ["auto", "cd_buffer_light"])
def test_threads_take_turns(tiny_config, frames, method):
    shared, alone = (AdaptivePredictor(tiny_config(), source=tiny.SOURCE, method=method) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(shared, [frames[0]] * 8))
    expected = [alone(frames[0]) for _ in range(8)]
    assert sorted(each.scores.tolist() for each in found) == sorted(each.scores.tolist() for each in expected)


@pytest.mark.parametrize("method", ["auto", "cd_buffer_plus", "cd_buffer_light"])
def test_a_copy_goes_on_alike_and_alone(tiny_config, frames, method):
    original = AdaptivePredictor(tiny_config("TTA.LR", 0.01), source=tiny.SOURCE, method=method)
    original(frames[:4])
    copied, disturbed = copy.deepcopy(original), copy.deepcopy(original)
    disturbed([255 - frame for frame in frames[:4]])
    tiny.assert_same_detections(copied(frames[4:8]), original(frames[4:8]))
    assert (copied.shift, copied.status) == (original.shift, original.status)
