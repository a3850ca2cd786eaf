"""CD-Buffer inside a detector."""

from functools import partial

import pytest
import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.layers import ROIAlign
from detectron2.modeling import build_model
from detectron2.structures import Boxes, Instances
from torch.nn import functional as F

import tiny
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.statistics.rois import RoIPooler

PARTS = ["MASK_LOSS", "NORM_AFFINE", "SUBTRACTIVE", "ADDITIVE", "GRADIENT_SCALING"]


@pytest.fixture
def tiny_config(tiny_config):
    """In the paper's units. test_relative.py has the default form."""
    return partial(tiny_config, "TTA.CD_BUFFER.RELATIVE", False)


def only(*parts):
    return tiny.pairs({f"TTA.CD_BUFFER.{part}": part in parts for part in PARTS})


def changed_by_a_step(detector, batch):
    def snapshot():
        states = {"model": detector.model.state_dict(), "method": detector.method.state_dict()}
        return {f"{owner}.{k}": v.clone() for owner, state in states.items() for k, v in state.items()}

    before = snapshot()
    detector.step(batch)
    return {name for name, value in snapshot().items() if not torch.equal(value, before[name])}


@pytest.mark.parametrize("variant", tiny.VARIANTS)
def test_with_all_parts_off_it_is_stock_detectron2(tiny_config, variant):
    cfg = tiny_config(*only(), variant=variant)
    stock = build_model(cfg).eval()
    DetectionCheckpointer(stock).load(cfg.MODEL.WEIGHTS)
    detector = tiny.online(cfg)
    assert detector.model.state_dict().keys() == stock.state_dict().keys()
    for batch in tiny.batches(cfg)[:2]:
        with torch.no_grad():
            expected = [output["instances"] for output in stock(batch)]
        tiny.assert_same_detections(detector.step(batch), expected, tolerance=1e-4)


@pytest.mark.parametrize("variant", ["bn", "frozen", "sync", "basic", "c4", "swin"])
def test_only_the_intended_parameters_change(tiny_config, variant):
    cfg = tiny_config("TTA.STAGES", (1, 2), variant=variant)
    detector, batch = tiny.online(cfg), tiny.batches(cfg)[0]
    changed = changed_by_a_step(detector, batch) | changed_by_a_step(detector, batch)  # alpha starts second
    in_model = {name.removeprefix("model.backbone.").removeprefix("bottom_up.") for name in changed}
    in_model = {name for name in in_model if not name.startswith("method.")}
    stages = {"layers.0", "layers.1"} if variant == "swin" else {"res2", "res3"}
    assert {stage for stage in stages for name in in_model if name.startswith(stage)} == stages
    for name in in_model:
        *_, owner, layer, kind = name.split(".")
        assert name.startswith(tuple(stages))
        assert layer.startswith("norm") and kind in ("weight", "bias") and owner != "shortcut"
    assert {"method.scores.scores", "method.adapters.0.alpha"} <= changed


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        (["NORM_AFFINE"], {"backbone"}),
        (["NORM_AFFINE", "SUBTRACTIVE"], {"backbone", "scores"}),
        (["MASK_LOSS", "NORM_AFFINE", "ADDITIVE"], {"backbone", "scores", "adapters"}),
        (["SUBTRACTIVE", "ADDITIVE"], {"scores", "adapters"}),
    ],
)
def test_the_ablation_switches(tiny_config, parts, expected):
    cfg = tiny_config("TTA.METHOD", "cd_buffer_light", *only(*parts))
    detector = tiny.online(cfg)
    assert {name.split(".")[1] for name in changed_by_a_step(detector, tiny.batches(cfg)[0])} == expected
    assert ("loss_mask" in detector.metrics) == ("MASK_LOSS" in parts)
    assert (detector.metrics["masked_share"] > 0) == ("SUBTRACTIVE" in parts)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("METRIC", "l2"),
        ("METRIC", "cosine"),
        ("MOMENTS", "channel"),
        ("GATE_NORM", "minmax"),
        ("ADAPTER", "1x1"),
        ("ADAPTER", "low_rank"),
        ("ALIGNED_STAGES", (1, 2)),
    ],
)
def test_each_option_changes_the_losses(tiny_config, key, value):
    def losses(*overrides):
        cfg = tiny_config("TTA.METHOD", "cd_buffer_light", "TTA.LR", 0.01, *overrides)
        detector = tiny.online(cfg)
        for batch in tiny.batches(cfg)[:2]:  # the adapters are zero in the first
            detector.step(batch)
        return detector.metrics["loss_align"], detector.metrics["loss_mask"]

    assert losses(f"TTA.CD_BUFFER.{key}", value) != losses()


@pytest.mark.parametrize("index", [0, 1])
def test_the_additive_buffer_reads_the_shortcut_and_joins_before_the_last_relu(tiny_config, index):
    site = build_source_model(tiny_config()).layout.blocks_in([2])[index]
    block = site.module
    x = torch.randn(2, block.in_channels, 6, 6)
    shortcut = x if block.shortcut is None else block.shortcut(x)
    main = block.conv3(F.relu(block.conv2(F.relu(block.conv1(x)))))
    site.branch_from_shortcut(lambda features: -3 * features)
    torch.testing.assert_close(block(x), F.relu(main + shortcut - 3 * shortcut))


def test_a_channel_shifted_on_purpose_has_the_top_discrepancy(tiny_config):
    cfg = tiny_config(*only())
    detector = tiny.online(cfg)
    site = detector.method.sites[20]
    shift = 3 * torch.eye(site.channels)[5][:, None, None]
    site.norm.register_forward_pre_hook(lambda _, inputs: inputs[0] + shift, prepend=True)
    detector.step(tiny.batches(cfg, tiny.SOURCE)[0])
    assert detector.method.inspect()[site.name]["discrepancy"].argmax() == 5


def detections(*boxes_per_image):
    return [
        Instances(
            (0, 0),
            pred_boxes=Boxes(torch.tensor(boxes).reshape(-1, 4)),
            scores=torch.tensor([0.9, 0.4][: len(boxes)]),
            pred_classes=torch.zeros(len(boxes), dtype=torch.long),
        )
        for boxes in boxes_per_image
    ]


@pytest.mark.parametrize("variant", ["bn", "c4", "basic", "swin"])
def test_rois_land_on_the_object_at_every_stride(tiny_config, variant):
    model = build_source_model(tiny_config(variant=variant))
    shapes = {}
    for site in model.layout.norms:
        site.on_input(lambda x, site=site: shapes.__setitem__(site, x.shape[2:]))
    picture = torch.zeros(2, 3, 256, 320)
    picture[1, :, 64:192, 160:288] = 1
    model.backbone(picture)
    pool = RoIPooler(detections([], [[176.0, 80, 272, 176], [0, 0, 50, 50]]))
    assert len(shapes) == len(model.layout.norms)
    for site, shape in shapes.items():
        pooled = pool(F.adaptive_avg_pool2d(picture, shape), site.stride)
        torch.testing.assert_close(pooled, torch.ones(1, 3, 7, 7))


def test_roi_pooling_equals_detectron2s():
    x = torch.randn(2, 5, 9, 13)
    boxes = [[0.0, 0, 104, 72], [33.3, 20.1, 37.0, 71.5]]
    expected = ROIAlign(7, 1 / 8, 2)(x, torch.tensor([[index, *box] for index, box in enumerate(boxes)]))
    torch.testing.assert_close(RoIPooler(detections(boxes[:1], boxes[1:]))(x, 8), expected, atol=1e-5, rtol=0)


def test_updates_can_be_thinned_and_paused(tiny_config):
    def updated(*overrides):
        cfg = tiny_config("TTA.METHOD", "cd_buffer_light", *overrides)
        detector, batch = tiny.online(cfg), tiny.batches(cfg)[0]
        return [bool(detector.step(batch) and detector.metrics) for _ in range(5)]

    assert updated("TTA.UPDATE_EVERY", 2) == [True, False, True, False, True]
    assert updated("TTA.PAUSE_BATCHES", 2) == [True, True, False, False, True]


def test_predicting_after_the_update_sees_it(tiny_config):
    before, after = (tiny.online(tiny_config("TTA.LR", 0.01, "TTA.PREDICT", o)) for o in ("before", "after"))
    batch = tiny.batches(before.cfg)[0]
    first, second = before.step(batch), after.step(batch)
    tiny.assert_same_detections(second, before.predict(batch))
    assert first[0].scores.tolist() != second[0].scores.tolist()
