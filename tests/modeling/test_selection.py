"""The limits on a model's detections, against the same model's full list, filtered by hand."""

import copy

import pytest
import torch
from torchvision.ops import box_iou

import zoo
from cd_buffer_d2 import AdaptivePredictor, UserError
from cd_buffer_d2.config.limits import MAX_COUNT, MAX_IOU, MIN_SCORE
from cd_buffer_d2.config.loading import apply_overrides
from cd_buffer_d2.modeling.building import build_source_model, fingerprint, prepared
from cd_buffer_d2.modeling.families import ModuleDetector
from cd_buffer_d2.modeling.model_config import describe, module_config

DETECTRON2 = {
    "rcnn": [],
    "cascade": ["MODEL.ROI_HEADS.NAME", "CascadeROIHeads", "MODEL.ROI_BOX_HEAD.CLS_AGNOSTIC_BBOX_REG", True],
    "retinanet": [
        *("MODEL.META_ARCHITECTURE", "RetinaNet", "MODEL.RETINANET.NUM_CLASSES", 2),
        *("MODEL.RETINANET.IN_FEATURES", ["p2", "p3", "p4", "p5", "p6"], "MODEL.RETINANET.NUM_CONVS", 1),
    ],
}
EVERYTHING = [MIN_SCORE, 0.0, MAX_IOU, 1.0, MAX_COUNT, -1]


def scattered(images):
    generator = torch.Generator().manual_seed(0)
    corners, scores = 20 * torch.rand(30, 2, generator=generator), torch.rand(30, generator=generator)
    found = {"boxes": torch.cat([corners, corners + 30], 1), "scores": scores, "labels": torch.arange(30) % 3}
    return [found] * len(images)


@pytest.fixture(params=[*DETECTRON2, "faster", "fcos", "callable"])
def build(request, tiny_config):
    def built(*overrides):
        if request.param in DETECTRON2:
            cfg = tiny_config("MODEL.WEIGHTS", "random", *DETECTRON2[request.param])
            apply_overrides(cfg, overrides)
            return build_source_model(cfg)
        cfg = module_config(["MODEL.DEVICE", "cpu", *overrides])
        module = scattered if request.param == "callable" else zoo.torchvision_detector(request.param)
        describe(cfg, model := ModuleDetector.around(module))
        return prepared(cfg, model)

    return built


@torch.no_grad()
def detect(model):
    inputs = [{"image": torch.from_numpy(zoo.frames()[0][:32, :48].copy()).permute(2, 0, 1)}]
    return model.run(inputs, model.sizes_of(inputs)).detections[0]


def ranked(scores):
    return pytest.approx(sorted(scores.tolist(), reverse=True), abs=1e-6)


def greatest_overlap(found):
    """Of two boxes of one class."""
    same_class = found.pred_classes[:, None] == found.pred_classes
    overlaps = box_iou(found.pred_boxes.tensor, found.pred_boxes.tensor).nan_to_num().triu(1)
    return (overlaps * same_class).max()


def test_the_limits_on_score_count_and_class_take_effect(build):
    model = build(*EVERYTHING)
    everything = detect(model)
    cut = everything.scores.unique()[-4:-2].mean().item()

    model = build(*EVERYTHING, MIN_SCORE, cut)
    assert everything.scores[everything.scores > cut].sort(descending=True)[0].tolist() == ranked(
        detect(model).scores
    )
    lowered = copy.deepcopy(model)
    lowered.set_min_score(0.0)
    assert len(detect(lowered)) == len(everything) > len(detect(model))
    assert lowered.cut == model.cut == cut

    # The other classes are out before the best two are taken, and a kept one's scores stay as they were.
    model = build(*EVERYTHING, MAX_COUNT, 2, "MODEL.KEPT_CLASSES", (1,))
    found = detect(model)
    assert found.pred_classes.tolist() == [1, 1]
    assert everything.scores[everything.pred_classes == 1].topk(2)[0].tolist() == ranked(found.scores)


def test_the_limit_on_overlap_takes_effect(build, request):
    clips_late = request.node.callspec.id == "retinanet"  # after NMS, which changes the overlaps
    small = ["MODEL.ANCHOR_GENERATOR.SIZES", [[8]]] if clips_late else []
    everything, found = (detect(build(*EVERYTHING, *small, MAX_IOU, most)) for most in (1.0, 0.1))
    if clips_late:
        everything, found = (x[x.pred_boxes.inside_box(x.image_size, -1)] for x in (everything, found))
    assert 1 < len(found) < len(everything)
    assert greatest_overlap(found) <= 0.1 < greatest_overlap(everything)


def test_a_module_keeps_its_own_limits_until_one_is_set():
    frame = zoo.frames()[0]
    assert len(AdaptivePredictor.from_module(scattered, method="none")(frame)) == 30
    stock_value = AdaptivePredictor.from_module(scattered, method="none", overrides=[MIN_SCORE, 0.05])
    assert len(stock_value(frame)) == (scattered([0])[0]["scores"] >= 0.05).sum() < 30


def test_classes_are_kept_by_name_without_changing_the_fingerprint(tiny_config):
    plain = tiny_config("MODEL.CLASS_NAMES", ("Car", "Person"))
    kept = tiny_config("MODEL.CLASS_NAMES", ("Car", "Person"), "MODEL.KEPT_CLASSES", ("person",))
    model = build_source_model(kept)
    assert set(detect(model).pred_classes.tolist()) == {1}
    assert fingerprint(kept, model) == fingerprint(plain, build_source_model(plain))
    with pytest.raises(UserError, match="from 0 to 1; it is 2"):
        build_source_model(tiny_config("MODEL.KEPT_CLASSES", (2,)))
    with pytest.raises(UserError, match="Did you mean Person"):
        build_source_model(
            tiny_config("MODEL.CLASS_NAMES", ("Car", "Person"), "MODEL.KEPT_CLASSES", ("persn",))
        )
