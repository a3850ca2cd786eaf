"""ONNX Runtime answers with PyTorch's outputs, or not at all."""

import copy
import os
import sys

import cv2
import pytest
import torch
from torch.nn import functional as F

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor, UserError, load_model_config
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.runtime import export, graph, session

ASKED, REFUSED = ["TTA.RUNTIME", True], ["TTA.RUNTIME", False]


class Counts:
    exports = convolutions = 0


@pytest.fixture
def counts(monkeypatch, tmp_path):
    """Of exports and of PyTorch's convolutions, with an empty cache and an export at the first pass."""
    counts = Counts()

    def counting(name, function):
        return lambda *args: setattr(counts, name, getattr(counts, name) + 1) or function(*args)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(graph, "PATIENCE_PASSES", 0)
    monkeypatch.setattr(graph, "PATIENCE_VALUES", 0)
    monkeypatch.setattr(export.Call, "export", counting("exports", export.Call.export))
    monkeypatch.setattr(F, "conv2d", counting("convolutions", F.conv2d))
    return counts


def pair(kind=zoo.Plain, **settings):
    settings = {"method": "none", "overrides": []} | settings
    overrides = settings.pop("overrides")
    return [
        AdaptivePredictor.from_module(kind(), overrides=[*choice, *overrides], **settings)
        for choice in (ASKED, REFUSED)
    ]


def agrees_in_the_runtime(counts, ours, pytorch, frame):
    """Whether the third pass, which follows the export or first sight and the check, was the runtime's."""
    for _ in range(3):
        expected, before = pytorch(frame), counts.convolutions
        tiny.assert_same_detections([ours(frame)], [expected], 1e-4)
    return counts.convolutions == before


def test_detectron2s_backbone_and_rpn_head_take_every_size_with_one_export_each(tiny_config, counts):
    ours, pytorch = (AdaptivePredictor(tiny_config(*choice), method="none") for choice in ([], REFUSED))
    for frame in (zoo.frames()[0], zoo.frames()[2].transpose(1, 0, 2)):
        assert agrees_in_the_runtime(counts, ours, pytorch, frame)
    assert counts.exports == 2
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


def test_ultralytics_anchors_follow_the_size(counts, tmp_path, monkeypatch):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    path = zoo.smallest_yolo(tmp_path)
    options = ["MODEL.DEVICE", "cpu", "TEST.DETECTIONS_PER_IMAGE", 3]
    ours, pytorch = (
        AdaptivePredictor(load_model_config(path, [*options, *choice]), method="none")
        for choice in ([], REFUSED)
    )
    for frame in (zoo.frames()[0], zoo.frames()[0].transpose(1, 0, 2)):
        assert agrees_in_the_runtime(counts, ours, pytorch, frame)
    assert counts.exports == 1


def test_it_needs_no_hash_of_a_tree_which_pytorch_2_6_lacks(counts, monkeypatch):
    monkeypatch.setattr(torch.utils._pytree.TreeSpec, "__hash__", None)
    assert agrees_in_the_runtime(counts, *pair(), zoo.frames()[0])


def test_another_module_runs_as_it_is_unless_asked(counts):
    unasked = AdaptivePredictor.from_module(zoo.Plain(), method="none")
    assert not agrees_in_the_runtime(counts, unasked, pair()[1], zoo.frames()[0]) and not counts.exports
    with pytest.raises(UserError, match="True, False or None"):
        AdaptivePredictor.from_module(zoo.Plain(), overrides=["TTA.RUNTIME", "onnx"])


def test_one_image_waits_for_no_export_however_large(counts, monkeypatch):
    monkeypatch.setattr(graph, "PATIENCE_PASSES", 5)
    pair(method="auto_thorough")[0](zoo.frames()[0])
    assert not counts.exports


class Padded(zoo.Plain):
    def features(self, batch):
        rows, columns = (-(-side // 32) * 32 - side for side in batch.shape[2:])
        return self.trunk(F.pad(batch, (0, columns, 0, rows)))


def test_early_norms_run_inside_it_and_leave_the_padding_out(counts):
    ours, pytorch = pair(Padded, method="auto", overrides=["TTA.GUARD", False])
    for frame in zoo.frames()[1:]:
        assert agrees_in_the_runtime(counts, ours, pytorch, frame)
    assert "early norms" in ours.status.corrections and counts.exports == 1
    assert abs(ours(frame).scores - pair(Padded)[1](frame).scores) > 1e-3


def test_gains_and_offsets_are_inputs_of_one_graph(counts):
    predictors = pair()
    for gain in (2.0, 0.5):
        for predictor in predictors:
            for site in predictor.pipeline.adapter.model.layout.norms:
                site.norm.recalibration = torch.full([site.channels], gain), torch.ones(site.channels)
        assert agrees_in_the_runtime(counts, *predictors, zoo.frames()[0])
    assert counts.exports == 1


@pytest.mark.parametrize(
    "change", [lambda trunk: trunk[0].weight.mul_(3), lambda trunk: trunk[-3].bias.data.add_(1)]
)
def test_changed_weights_never_run_the_old_graph_and_the_source_keeps_its_own(counts, change):
    source = pair()
    assert agrees_in_the_runtime(counts, *source, zoo.frames()[0])
    learnt = copy.deepcopy(source)
    assert agrees_in_the_runtime(counts, *learnt, zoo.frames()[0]) and counts.exports == 1
    for predictor in learnt:
        change(predictor.pipeline.adapter.model.module.trunk)
    for predictors in (learnt, source):
        assert agrees_in_the_runtime(counts, *predictors, zoo.frames()[0]) and counts.exports == 2


def test_the_next_run_reads_the_cache_and_replaces_a_damaged_file(counts, tmp_path, caplog):
    for _ in range(2):
        assert agrees_in_the_runtime(counts, *pair(), zoo.frames()[0]) and counts.exports == 1
    [file] = tmp_path.rglob("*.onnx")
    file.write_bytes(b"damaged")
    predictors = pair()
    predictors[0](zoo.frames()[0])
    assert agrees_in_the_runtime(counts, *predictors, zoo.frames()[0]) and counts.exports == 2
    assert not caplog.text


def test_without_the_library_it_goes_on_in_pytorch_and_says_what_to_install(counts, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert not agrees_in_the_runtime(counts, *pair(), zoo.frames()[0])
    assert caplog.text.count('pip install "onnxruntime') == 1


def test_the_fast_setting_takes_8_bits_and_calibrates_again_when_the_light_changes(
    tiny_config, counts, monkeypatch, caplog
):
    monkeypatch.setattr(session, "CALIBRATION_FRAMES", 1)
    monkeypatch.setattr(session, "REVIEW_PERIOD", 4)
    fast, exact = (build_source_model(tiny_config(*choice)) for choice in (["TTA.FAST", True], REFUSED))

    @torch.no_grad()
    def errors(image, count):
        inputs = [{"image": image}]
        expected, *found = (
            model.run(inputs, model.sizes_of(inputs)).features["p2"] for model in [exact] + [fast] * count
        )
        return [float(each.dist(expected) / expected.norm()) for each in found]

    image = 255 * zoo.as_tensor(zoo.frames(tiny.SOURCE)[0])
    *before, in_8_bits = errors(image / 20 + 110, 5)
    assert max(before) < 1e-5 < in_8_bits < session.MAX_ERROR
    reviewed, calibrating, renewed = errors(image, 3)
    assert max(reviewed, calibrating) < 1e-5 < renewed < session.MAX_ERROR
    monkeypatch.setattr(session, "MAX_ERROR", 1e-5)
    fast = build_source_model(tiny_config("TTA.FAST", True))
    assert max(errors(image, 6)) < 1e-5 and caplog.text.count("stays in float32") == 1


class BranchingOnSize(zoo.Plain):
    def features(self, batch):
        return self.trunk(batch) + (1 if batch.shape[2] > batch.shape[3] else 0)


class BranchingOnValues(zoo.Plain):
    def features(self, batch):
        return self.trunk(batch * 4 if batch.mean() < 0.1 else batch)


class Counting(zoo.Plain):
    count = 0

    def features(self, batch):
        self.count += 1
        return self.trunk(batch) + (self.count > 4)


class LoopingOverObjects(zoo.Plain):
    def forward(self, images):
        [found] = super().forward(images)
        count = len(found["scores"][images[0].mean()[None] > 0.1])
        return [{key: values.repeat_interleave(count + 1, 0) for key, values in found.items()}]


class Unexportable(zoo.Plain):
    def features(self, batch):
        return self.trunk(batch).lgamma().clamp(max=2)


class Hooked(zoo.Plain):
    def __init__(self):
        super().__init__()
        self.trunk[1].register_forward_hook(lambda _, __, output: output * 2)


@pytest.mark.parametrize(
    "kind", [BranchingOnSize, BranchingOnValues, Counting, LoopingOverObjects, Unexportable, Hooked]
)
def test_what_a_graph_would_get_wrong_goes_on_in_pytorch_and_says_so_once(counts, caplog, kind):
    predictors, frame = pair(kind), zoo.frames()[0]
    for each in (frame, frame // 16, cv2.transpose(frame)):
        in_runtime = agrees_in_the_runtime(counts, *predictors, each)
    assert not in_runtime and caplog.text.count("ONNX Runtime cannot run this model") == 1
