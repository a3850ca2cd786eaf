"""The fast code against the literal equations, and its habits on a device."""

from collections import Counter
from functools import partial

import pytest
import torch
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

import tiny
from cd_buffer_d2.modeling import winograd
from cd_buffer_d2.modeling.convolution import merged_convolution

LITERAL = ["TTA.PLUGINS", [str(tiny.ROOT / "tests/literal.py")], "TTA.METHOD", "literal"]


@pytest.fixture
def tiny_config(tiny_config):
    """In the paper's units. test_relative.py has the default form."""
    return partial(tiny_config, "TTA.CD_BUFFER.RELATIVE", False)


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


def gradients_of_a_step(detector, batch):
    seen = []
    parameters = detector.optimizer.param_groups[0]["params"]

    def record(*_):
        seen.append(flat(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters))

    with detector.optimizer.register_step_pre_hook(record):
        detector.step(batch)
    return seen[0], flat(parameters)


@pytest.mark.parametrize(("variant", "stages"), [("bn", ()), ("basic", (1,))])
def test_it_follows_the_literal_form_over_several_steps(tiny_config, variant, stages):
    settings = ["TTA.LR", 0.003, "TTA.STAGES", stages, "TTA.CD_BUFFER.REACTIVATION", 0.5]
    settings += ["TTA.CD_BUFFER.LITERAL", True]
    tuned, literal = (
        tiny.online(tiny_config(*settings, *extra, variant=variant), torch.float64) for extra in ([], LITERAL)
    )
    for batch in tiny.batches(tuned.cfg):
        ours, theirs = gradients_of_a_step(tuned, batch), gradients_of_a_step(literal, batch)
        for loss in ("loss_align", "loss_mask"):
            assert tuned.metrics[loss] == pytest.approx(literal.metrics[loss], rel=1e-6)
        assert ours[0].abs().max() > 0.01
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("shape", [(3, 32, 8, 12), (2, 32, 7, 10), (1, 4, 5, 3)])
def test_merged_convolution_equals_two_convolutions(shape, monkeypatch):
    monkeypatch.setattr(winograd, "_GROUP_VALUES", 7000)  # several groups, the last one short
    channels = shape[1]
    shapes = [shape, (channels, channels, 1, 1), (channels, channels, 3, 3), (channels, 1, 1, 1)]
    x, weight1, weight3, gain = inputs = [
        torch.randn(s, dtype=torch.float64).requires_grad_() for s in shapes
    ]
    assert winograd.pays(x) == (channels == 32)
    ours = merged_convolution(*inputs)
    plain = (F.conv2d(x, weight1) + F.conv2d(x, weight3, padding=1)) * gain[:, 0]
    direction = torch.randn_like(plain)
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, direction) for y in (ours, plain)))


def test_bfloat16_stays_close_and_keeps_float32_state(tiny_config):
    full, half = (tiny.online(tiny_config("TTA.PRECISION", p)) for p in ("float32", "bfloat16"))
    seen = []
    half.method.sites[5].on_input(lambda x: seen.append(x.dtype))
    for detector in (full, half):
        detector.step(tiny.batches(full.cfg)[0])
    assert seen == [torch.bfloat16]
    assert {each.dtype for each in half.method.channel_discrepancy.values()} == {torch.float32}
    assert half.metrics["loss_align"] == pytest.approx(full.metrics["loss_align"], rel=0.03)
    assert {parameter.dtype for parameter in half.method.parameters()} == {torch.float32}


class ReadCounter(TorchFunctionMode):
    READS = {"item", "tolist", "cpu", "numpy", "nonzero", "__bool__", "__int__", "__float__", "__index__"}

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts.update(self.READS & {func.__name__})
        return func(*args, **(kwargs or {}))


def test_a_step_adds_two_reads_to_detectron2s_own(tiny_config):
    def reads(method):
        detector = tiny.online(tiny_config("TTA.METHOD", method))
        batch = tiny.batches(detector.cfg)[0]
        with ReadCounter() as counter:
            detector.step(batch)
        return counter.counts

    assert reads("cd_buffer") - reads("none") == {"nonzero": 1, "tolist": 1}
