"""The paper's equations against values worked out by hand."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn, tensor

import tiny
from cd_buffer_d2.methods.cd_buffer.additive import FullBuffer
from cd_buffer_d2.methods.cd_buffer.layers import RawLayer
from cd_buffer_d2.methods.cd_buffer.subtractive import MaskScores, inverse_mask
from cd_buffer_d2.modeling import ImageSizes, NormSite
from cd_buffer_d2.modeling.norms import AdaptableBatchNorm
from cd_buffer_d2.statistics.discrepancy import METRICS, normalized
from cd_buffer_d2.statistics.rois import RoIPooler

# Two images, two channels, 1x2 cells.
X = tensor([[[[1.0, 3.0]], [[0.0, 0.0]]], [[[3.0, 7.0]], [[2.0, -2.0]]]])
SIZES = ImageSizes(((1, 2),) * 2, ((1, 2),) * 2)


@pytest.fixture
def tiny_config(tiny_config):
    """In the paper's units. test_relative.py has the default form."""
    return partial(tiny_config, "TTA.CD_BUFFER.RELATIVE", False)


def site(gammas):
    norm = nn.BatchNorm2d(len(gammas), eps=1e-12)
    norm.weight.data = tensor(gammas)
    return NormSite("layer", 1, 1, AdaptableBatchNorm(norm))


def source(by_location=True):
    """Means (1, 1) and (0, 0); variances (1, 1) and (2, 4)."""
    maps = {"layer/mean": tensor([[[1.0, 0], [1, 0]]]), "layer/variance": tensor([[[1.0, 2], [1, 4]]])}
    return RawLayer({"images": tensor(2), **maps}, site([1.0, 1.0]), by_location)


def moments(layer, x=X):
    return layer.moments(layer.sums(x, SIZES)[0], x, SIZES)


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        ("l1", [(0 + 2 + 2 + 6) / 4, (0 + 0 + 2 + 2) / 4]),
        ("l2", [(math.sqrt(2) + math.sqrt(20)) / 2, (0 + 2) / 2]),
        ("cosine", [1 - (4 / math.sqrt(20) + 10 / math.sqrt(116)) / 2, 1]),
    ],
)
def test_eq1_image_discrepancy(metric, expected):
    assert source().discrepancy(moments(source()), SIZES, METRICS[metric]).tolist() == pytest.approx(
        expected, abs=1e-6
    )


def test_eq1_to_3_in_a_step(tiny_config):
    """The RoI term is the mean absolute difference of the pooled features from the source's."""
    detector = tiny.online(tiny_config("TTA.METHOD", "cd_buffer_light"))
    method, batch, seen = detector.method, tiny.batches(detector.cfg, tiny.SOURCE)[0], {}
    first, losses = method.sites[0], method.losses
    first.on_input(lambda x: seen.update(x=x.detach()))
    rois = list(tiny.from_rows({i: tensor([[8.0 * i, 4, 90, 40, 0.9, 0]]) for i in range(4)}).values())
    method.roi_means = {each: torch.randn(each.channels, 7, 7) for each in method.sites}
    method.losses = lambda result: losses(replace(result, moved=rois))
    detector.step(batch)
    height, width = method.sizes.at(first.stride).own[0]
    source_mean = method.statistics[f"{first.name}/mean"].permute(2, 0, 1)
    of_images = (seen["x"][:, :, :height, :width] - source_mean).abs().mean((0, 2, 3))
    pooled = RoIPooler(rois)(seen["x"], first.stride)
    of_objects = (pooled - method.roi_means[first]).abs().mean((0, 2, 3))
    torch.testing.assert_close(method.channel_discrepancy[first], of_images + of_objects)


def test_eq3_each_part_is_normalised():
    assert (normalized(tensor([3.0, 1.0])) + normalized(tensor([10.0, 30.0]))).tolist() == [2, 2]
    assert normalized(torch.zeros(2)).tolist() == [0, 0]


def test_eq4_the_mask_multiplies_the_whole_output():
    norm = site([2.0, 3.0]).norm
    norm.bias.data, norm.mask = tensor([1.0, 5.0]), tensor([1.0, 0.0])
    assert norm(X[1:]).flatten().tolist() == pytest.approx([7, 15, 0, 0])


def test_eq5_and_14_mask_loss(tiny_config, monkeypatch):
    detector = tiny.online(tiny_config("TTA.METHOD", "cd_buffer_light"))
    method = detector.method
    method.scores.scores.data.fill_(-0.5)
    monkeypatch.setattr(method, "alignment", lambda _: tensor(2.0))
    # Layer k has D = k in its first channel alone; the nine layers have 2, 2 and 16 channels in turn.
    given_d = {s: k * torch.eye(s.channels)[0] for k, s in enumerate(method.sites, start=1)}
    measure = method._discrepancies
    monkeypatch.setattr(method, "_discrepancies", lambda *given: measure(*given) | given_d)
    detector.step(tiny.batches(detector.cfg)[0])
    assert detector.metrics["loss_align"] == 2 * 9
    assert detector.metrics["loss_mask"] == pytest.approx(
        0.05 * 0.5 * ((1 + 2 + 4 + 5 + 7 + 8) / 2 + (3 + 6 + 9) / 16) / 9
    )


def test_eq6_and_7_the_threshold_spans_all_layers():
    scores = MaskScores([site([0.9, -0.1, 0.5]), site([0.2, -0.3])], masked_share=0.4)
    assert scores.tau.item() == pytest.approx(0.3)
    assert scores.hard.tolist() == [1, 0, 1, 0, 1]


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([0.0, 0.0, 0.25, -0.25, 1.0, 3.0]), min_size=2, max_size=200), st.integers(0, 50)
)
def test_exactly_the_share_is_masked_and_never_a_higher_score(gammas, percent):
    scores = MaskScores([site(gammas)], percent / 100)
    off, magnitudes = scores.hard == 0, tensor(gammas).abs()
    assert off.sum() == -(-percent * len(gammas) // 100)
    assert (magnitudes[off] <= scores.tau).all()
    assert (magnitudes[~off] >= scores.tau).all()


def test_equal_scores_do_not_switch_off_a_whole_layer():
    scores = MaskScores([site([1.0] * 16) for _ in range(20)], 0.05)
    assert (scores.hard == 0).sum() == 16
    assert min(mask.sum() for mask in scores.by_site(scores.hard).values()) >= 10


def test_eq8_hard_values_with_a_soft_gradient():
    scores = MaskScores([site([0.1, 0.15])], 0.5)
    mask = scores.straight_through_mask(0.05)
    mask.sum().backward()
    assert mask.tolist() == [0, 1]
    # sigmoid'(-1) = 0.196612 and sigmoid'(0) = 0.25, over the temperature.
    assert scores.scores.grad.tolist() == pytest.approx([0.196612 / 0.05, 0.25 / 0.05], rel=1e-4)


def test_eq9_and_12_additive_buffer():
    buffer = FullBuffer(1, alpha=0.01)
    buffer.conv1.weight.data.fill_(2)
    buffer.conv3.weight.data.fill_(1)
    buffer.gate = tensor([5.0])
    # The 1x1 gives (2, 6) and the 3x3 (4, 4).
    assert buffer(X[:1, :1]).flatten().tolist() == pytest.approx([3 * 0.05, 5 * 0.05])


def test_eq10_and_11_inverse_soft_mask():
    soft = MaskScores([site([0.1, 0.2, 0.3])], 0.3).soft_mask(0.1)
    assert soft.tolist() == pytest.approx([0.268941, 0.5, 0.731059], abs=1e-5)
    assert inverse_mask(soft, 10, minmax=False).tolist() == pytest.approx([7.31059, 5, 2.68941], abs=1e-4)
    assert inverse_mask(soft, 10, minmax=True).tolist() == pytest.approx([10, 5, 0], abs=1e-4)


def test_eq13_alignment_per_location():
    # Means (2, 5), (1, -1); unbiased variances (2, 8), (2, 2).
    expected = (1 + 4 + 1 + 1) / 4 + (1 + 7 + 0 + 2) / 4
    assert source().alignment(moments(source())).item() == pytest.approx(expected)
    padded = nn.functional.pad(X, (0, 3, 0, 2), value=99)
    assert source().alignment(moments(source(), padded)).item() == pytest.approx(expected)


def test_eq13_alignment_per_channel():
    # Means 3.5, 0 against 1, 0; variances 4.75, 2 against 0.5, 1.5.
    loss = source().alignment(moments(source(by_location=False)))
    assert loss.item() == pytest.approx((2.5 + 0) / 2 + (4.25 + 0.5) / 2)


def test_eq15_gradient_scaling(tiny_config):
    method = tiny.online(tiny_config("TTA.METHOD", "cd_buffer_light")).method
    for parameter in method.parameters():
        parameter.grad = torch.ones_like(parameter)
    lasts = [block.norms[-1] for block in method.blocks]
    method.channel_discrepancy = dict(zip(lasts, tensor([0.0, 2.0, 50.0]), strict=True))
    method.after_backward()
    for buffer, factor in zip(method.adapters, [1, 2.8, 10], strict=True):
        assert all(p.grad.unique().item() == pytest.approx(factor) for p in buffer.parameters())
    assert (method.scores.scores.grad == 1).all()


def test_reactivation_returns_masked_channels_to_the_current_gamma():
    layer = site([0.1] * 1000 + [0.9] * 1000)
    scores = MaskScores([layer], 0.5)
    layer.norm.weight.data.fill_(-0.7)
    scores.reactivate(0.2, torch.Generator().manual_seed(0))
    assert 160 < (scores.scores[:1000] == 0.7).sum() < 240
    assert (scores.scores[1000:] == 0.9).all()
