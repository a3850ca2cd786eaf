"""Which channels CD-Buffer switches off: by their effect, or by the paper's |gamma|."""

import json
from functools import partial

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor, load_config
from cd_buffer_d2.benchmark.identity import folder_name
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.methods.registry import required_probes, resolved
from cd_buffer_d2.methods.source_statistics import measure
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.modeling.building import build_source_model

LITERAL = ["TTA.CD_BUFFER.LITERAL", True]
MASK_ONLY = ["TTA.LR", 0.0, "TTA.CD_BUFFER.ADDITIVE", False]


@pytest.fixture
def tiny_config(tiny_config):
    """In the paper's units. test_relative.py has the default form."""
    return partial(tiny_config, "TTA.CD_BUFFER.RELATIVE", False)


def attached(cfg, change):
    """`change(layout)` edits the model before the source statistics are measured."""
    model = build_source_model(cfg)
    with torch.no_grad():
        change(model.layout)
    cfg = resolved(cfg)
    statistics = measure(cfg, model, load_dataset(tiny.SOURCE), required_probes(cfg, model))
    return OnlineDetector(cfg, model, statistics)


def switched_off(detector):
    detector.method.before_forward()
    return [(site.norm.mask == 0).nonzero().flatten().tolist() for site in detector.method.sites]


def constant_and_idle(layout):
    """In the third layer, channels 0 to 2 are large constants and channel 3 is idle."""
    sites = layout.norms_in()
    for site in sites:
        site.norm.weight.clamp_(min=0.5)
    sites[2].norm.weight[:4] = 1e-4
    sites[2].norm.bias[:4] = torch.tensor([5, 5, 5, 0])


@pytest.mark.parametrize("variant", ["short", "swin"])
def test_a_small_gamma_with_a_large_beta_stays_on_unless_the_rule_is_literal(tiny_config, variant):
    default, literal = (
        switched_off(attached(tiny_config(*MASK_ONLY, *rule, variant=variant), constant_and_idle))
        for rule in ([], LITERAL)
    )
    assert {0, 1, 2, 3} & set(default[2]) == {3}
    assert {0, 1, 2, 3} <= set(literal[2])


@pytest.mark.parametrize("norm", [nn.BatchNorm2d, lambda channels: nn.GroupNorm(1, channels)])
def test_scores_start_at_the_size_of_the_output_on_the_source(norm, tmp_path):
    module = zoo.Plain(nn.Sequential(*zoo.stage(3, 8, norm), *zoo.stage(8, 8, norm), *zoo.stage(8, 16, norm)))
    source, settings = "scenes_train+limit=2", ["TTA.STATS", str(tmp_path / "statistics"), "TTA.GUARD", False]
    method = AdaptivePredictor.from_module(
        module, source, "cd_buffer", overrides=settings
    ).pipeline.adapter.method
    images = torch.stack([zoo.as_tensor(frame) for frame in zoo.frames("scenes_train+limit=3")[:2]])
    expected = module.eval().trunk[:-2](images).square().mean((0, 2, 3)).sqrt()
    torch.testing.assert_close(method.scores.scores[-16:], expected, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize(("gain", "expected"), [(1, [0]), (1e4, [])])
def test_a_faint_channel_stays_on_if_the_next_layer_amplifies_it(tiny_config, gain, expected):
    def change(layout):
        for site in layout.norms:
            site.norm.weight.clamp_(min=0.5)
        block = layout.blocks[0]
        block.norms[1].norm.weight[0], block.norms[1].norm.bias[0] = 0, 1e-3
        block.module.conv3.weight[:, 0] *= gain

    assert switched_off(attached(tiny_config(*MASK_ONLY, variant="short"), change))[1] == expected


def test_a_channel_is_masked_once_its_score_has_sunk_and_returns_to_its_size(tiny_config):
    detector = attached(tiny_config(*MASK_ONLY, "TTA.CD_BUFFER.REACTIVATION", 1.0), constant_and_idle)
    scores = detector.method.scores
    first = scores.by_site(scores.scores.data)[detector.method.sites[2]]
    first[0] = 0
    assert {0, 1, 2, 3} & set(switched_off(detector)[2]) == {0, 3}
    detector.method.after_update()
    assert first[0] == pytest.approx(5, abs=0.01)
    scores.scores.data.zero_()
    assert sum(map(len, switched_off(detector))) == -(-len(scores.scores) // 20)


@pytest.mark.parametrize(("rule", "beta", "warnings"), [(LITERAL, 50, 1), (LITERAL, 0, 0), ([], 50, 0)])
def test_the_literal_rule_warns_once_if_its_mask_changes_the_features(
    tiny_config, caplog, rule, beta, warnings
):
    def change(layout):
        for site in layout.norms_in()[2::3]:
            site.norm.weight[0], site.norm.bias[0] = 1e-4, beta

    detector = attached(tiny_config(*MASK_ONLY, *rule, variant="short"), change)
    for batch in tiny.batches(detector.cfg):
        detector.step(batch)
    assert caplog.text.count("first mask changes") == warnings


@pytest.mark.parametrize(
    ("variant", "adapter"), [("short", "full"), ("short", "1x1"), ("short", "low_rank"), ("swin", "full")]
)
def test_the_adapters_change_nothing_until_they_have_learnt(tiny_config, variant, adapter):
    keys = ["TTA.CD_BUFFER.SUBTRACTIVE", False, "TTA.CD_BUFFER.NORM_AFFINE", False, "TTA.LR", 0.01]
    keys += ["TTA.CD_BUFFER.ADAPTER", adapter, "TTA.CD_BUFFER.ALPHA", 1.0]
    default, literal = (tiny.online(tiny_config(*keys, *rule, variant=variant)) for rule in ([], LITERAL))
    batch = next(iter(tiny.batches(default.cfg)))
    source = tiny.online(tiny_config("TTA.METHOD", "none", variant=variant)).step(batch)
    tiny.assert_same_detections(default.step(batch), source, 1e-4)
    for changed in (default, literal):
        with pytest.raises(AssertionError):
            tiny.assert_same_detections(changed.step(batch), source, 1e-4)


def as_version_1(path, statistics):
    """The header of the first two releases."""
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["cd_buffer_d2"]) | {"version": 1}
    header["model"]["TTA.METHOD"] = header.pop("settings")["TTA.METHOD"]
    header["source"] = {
        name: sum(float(x.abs().sum()) for x in each.values()) for name, each in statistics.items()
    }
    save_file(load_file(path), path.with_suffix(".old"), {"cd_buffer_d2": json.dumps(header)})
    return path.with_suffix(".old")


def test_an_old_state_keeps_its_rule_and_its_single_layer_blocks_until_a_reset(tmp_path):
    resnet = pytest.importorskip("timm.models.resnet")
    body = resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1], channels=(8, 8, 16, 16))
    body.global_pool = body.fc = nn.Identity()
    module, frames = zoo.Plain(body), zoo.frames()[:2]
    body.layer1[0].bn1.weight.data[:2], body.layer1[0].bn1.bias.data[:2] = 1e-4, 5

    def build(*rule):
        settings = [
            "TTA.STATS",
            str(tmp_path / "statistics"),
            "TTA.LR",
            0.01,
            "TTA.CD_BUFFER.RELATIVE",
            False,
            *rule,
        ]
        return AdaptivePredictor.from_module(module, "scenes_train+limit=2", "cd_buffer", overrides=settings)

    old, new = build(*LITERAL, "TTA.NORM_BLOCKS", True), build()
    old(frames)
    old.save(tmp_path / "state")
    new.load(as_version_1(tmp_path / "state", old.pipeline.adapter.source))
    new.save(tmp_path / "state")
    new.load(tmp_path / "state")
    for _ in range(2):
        tiny.assert_same_detections(new(frames), old(frames), 1e-6)
    assert len(new.pipeline.adapter.method.blocks) == 12 and switched_off(new.pipeline.adapter)[0] == [0, 1]
    new.reset()
    assert len(new.pipeline.adapter.method.blocks) == 4 and switched_off(new.pipeline.adapter)[0] == []


def test_a_benchmarks_old_cells_count_as_literal(tiny_config):
    def name(method, *rule):
        return folder_name(resolved(tiny_config("TTA.METHOD", method, *rule)))

    assert name("cd_buffer") != name("cd_buffer", *LITERAL)
    assert name("none") == name("none", *LITERAL)


@pytest.mark.parametrize("name", ["kitti_fog_50m", "kitti_swin_rain_75mm", "acdc_night"])
def test_the_papers_configs_are_literal(name):
    assert load_config(name).TTA.CD_BUFFER.LITERAL
