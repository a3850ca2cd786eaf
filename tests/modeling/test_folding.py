"""Passes without gradient take shortcuts. They must give what the plain layers give, whatever has changed."""

import copy

import pytest
import torch
from detectron2.modeling import build_model
from detectron2.modeling.poolers import ROIPooler
from detectron2.structures import Boxes
from torch import nn

import tiny
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.families import ModuleDetector
from cd_buffer_d2.modeling.inference.folding import _has_onednn
from cd_buffer_d2.modeling.inference.pooling import ChannelsLastPooler
from plain_network import Network

needs_onednn = pytest.mark.skipif(not _has_onednn(torch.zeros(())), reason="folding needs oneDNN on x86")


@pytest.fixture
def module():
    torch.manual_seed(0)
    model = ModuleDetector(model=Network()).eval().requires_grad_(False)
    assert len(model.layout.norms) == 6
    return model.eval()


@pytest.fixture(params=["module", "detectron2"])
def model(request, tiny_config):
    return (
        request.getfixturevalue("module") if request.param == "module" else build_source_model(tiny_config())
    )


def outputs(model, shortcuts=True, precision=torch.float32):
    inputs = [{"image": torch.randint(256, (3, 64, 96), generator=torch.Generator().manual_seed(0)).byte()}]
    with torch.set_grad_enabled(not shortcuts):
        result = model.run(inputs, model.sizes_of(inputs), precision)
    return torch.cat([x.flatten().float() for x in result.features.values()])


def assert_close(ours, plain, share=1e-5):
    torch.testing.assert_close(ours, plain, rtol=0, atol=share * float(plain.abs().max()))


def operators(model):
    with torch.profiler.profile() as profile:
        outputs(model)
    return {event.key: event.count for event in profile.key_averages()}


@pytest.mark.parametrize("variant", ["bn", "frozen", "basic", "c4", "mask"])
def test_detections_are_those_of_stock_detectron2(tiny_config, variant):
    cfg = tiny_config(variant=variant)
    model, stock, batch = build_source_model(cfg), build_model(cfg).eval(), tiny.batches(cfg)[0][:2]
    stock.load_state_dict(model.state_dict())
    with torch.no_grad():
        for inputs in (batch, [batch[0] | {"image": batch[0]["image"][:, :40, :70]}]):
            ours = model.to_original_sizes(model.run(inputs, model.sizes_of(inputs)), inputs)
            tiny.assert_same_detections(ours, [output["instances"] for output in stock(inputs)], 1e-4)


@needs_onednn
def test_no_norm_is_left_in_a_resnet_or_its_copy(tiny_config):
    model = build_source_model(tiny_config())
    for each in (model, copy.deepcopy(model)):
        assert not {"aten::batch_norm", "aten::conv2d"} & operators(each).keys()


@needs_onednn
def test_a_foreign_norm_is_folded_unless_its_input_has_another_reader(module):
    units = list(module.module.units)
    found = {chain.conv: chain.activation for chain in module.chains()}
    assert [found.get(unit.conv) for unit in units] == ["swish", "relu", "none", None, "swish", "swish"]
    assert operators(module)["aten::batch_norm"] == 2  # Leaky's, and the last, whose output is a feature
    assert_close(outputs(module), outputs(module, shortcuts=False))


def _conv_before(model, norm):
    layers = list(model.modules())
    return layers[layers.index(norm) - 1]


CHANGES = {
    "gamma": lambda site, conv: site.norm.weight.mul_(1.5),
    "mean, unmarked": lambda site, conv: site.norm.running_mean.data.add_(0.5),
    "new variance": lambda site, conv: setattr(site.norm, "running_var", site.norm.running_var * 4),
    "kernel": lambda site, conv: conv.weight.mul_(2),
    "new kernel": lambda site, conv: setattr(conv.weight, "data", conv.weight * 2),
    "mask": lambda site, conv: setattr(site.norm, "mask", torch.zeros(site.channels)),
    "recalibration": lambda site, conv: setattr(site.norm, "recalibration", (site.norm.weight + 1,) * 2),
    "moments": lambda site, conv: setattr(site.norm, "moments", lambda x: torch.var_mean(x, (0, 2, 3))[::-1]),
    "input hook": lambda site, conv: site.on_input(lambda x: x * 2),
    "output hook": lambda site, conv: site.on_output(lambda x: x * 2),
    "hook before the convolution": lambda site, conv: conv.register_forward_pre_hook(lambda _, x: x[0] * 2),
    "hook after the convolution": lambda site, conv: conv.register_forward_hook(lambda _, __, y: y * 2),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_after_a_pass_takes_effect(model, change):
    before, site = outputs(model), model.layout.norms[1]
    CHANGES[change](site, _conv_before(model, site.norm))
    plain = outputs(model, shortcuts=False)
    assert (plain - before).abs().max() > 1e-4 * plain.abs().max()
    assert_close(outputs(model), plain)


def test_a_layer_may_be_exchanged(model):
    before, norm = outputs(model), model.layout.norms[1].norm
    name = next(name for name, layer in model.named_modules() if layer is norm)
    model.set_submodule(name, nn.Identity())
    assert not torch.allclose(outputs(model), before)
    assert_close(outputs(model), outputs(model, shortcuts=False))


def test_a_hook_may_change_a_later_norm_during_the_pass(model):
    first, later = model.layout.norms[:2]
    outputs(model)
    first.on_input(lambda _: setattr(later.norm, "mask", torch.zeros(later.channels)))
    assert_close(outputs(model), outputs(model, shortcuts=False))


def test_a_copy_is_independent_and_the_state_dict_untouched(model):
    state = copy.deepcopy(model.state_dict())
    before, twin = outputs(model), copy.deepcopy(model)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert not any("forward" in vars(layer) for layer in model.modules())
    model.layout.norms[1].norm.bias.add_(1)
    assert not torch.equal(outputs(model), before)
    assert torch.equal(outputs(twin), before)


def test_bfloat16_is_close_to_float32(model):
    full, half = outputs(model), outputs(model, precision=torch.bfloat16)
    assert not torch.equal(half, full)
    assert_close(half, full, share=0.05)


@pytest.mark.parametrize(("scales", "samples"), [((1 / 4, 1 / 8, 1 / 16), 2), ((1 / 8,), 3)])
@torch.no_grad()
def test_the_pooler_equals_roi_align(scales, samples):
    torch.manual_seed(0)
    stock = ROIPooler(5, scales, samples, "ROIAlignV2", canonical_box_size=64)
    features = [torch.randn(2, 6, int(96 * scale), int(160 * scale)) for scale in scales]
    corners = (torch.rand(2, 40, 2, 2) * 1.4 - 0.2).sort(2).values * torch.tensor([160, 96])
    boxes = [Boxes(each.flatten(1)) for each in corners]
    ours = ChannelsLastPooler.in_place_of(stock)
    assert type(ours) is ChannelsLastPooler
    torch.testing.assert_close(ours(features, boxes), stock(features, boxes), rtol=0, atol=1e-4)
