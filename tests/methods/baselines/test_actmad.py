import pytest
import torch

import tiny
from methods.baselines import literal


def moments(x, batch, stride, per_location):
    if not per_location:
        return literal.channel_statistics(x, batch, stride)
    images = torch.stack(literal.crops(x, batch, stride))
    return images.mean(0), images.var(0)


@pytest.mark.parametrize(("variant", "images"), [("bn", 4), ("bn", 1), ("swin", 4)])
def test_loss_and_gradients_are_those_of_the_outputs_moments(online, clear, fog, variant, images):
    detector, batch = online("actmad", variant=variant), fog[0][:images]
    model = detector.model
    assert literal.trained(detector) == set(model.backbone.bottom_up.parameters())

    def move_gamma_and_beta():  # as earlier steps would have
        for site in model.layout.norms:
            site.norm.weight.data.mul_(1.1)
            site.norm.bias.data.add_(0.05)

    move_gamma_and_beta()
    gradients = literal.step_gradients(detector, batch)

    source = literal.trace(literal.release(detector, gradients), clear)
    move_gamma_and_beta()
    target, loss = literal.trace(model, batch), 0
    for site in model.layout.norms:
        wanted = moments(source.outputs[site].detach(), clear, site.stride, images > 1)
        found = moments(target.outputs[site], batch, site.stride, images > 1)
        loss += sum(map(torch.nn.functional.l1_loss, found, wanted))
    assert detector.metrics["loss_align"] == pytest.approx(loss.item(), rel=1e-5)
    literal.assert_gradients(loss, gradients, 1e-4)


def test_it_learns_where_a_relu_overwrites_a_group_norms_output(tiny_config):
    widths = {"STEM_OUT_CHANNELS": 32, "WIDTH_PER_GROUP": 32, "RES2_OUT_CHANNELS": 32}  # for 32 groups
    resnet = tiny.pairs({f"MODEL.RESNETS.{key}": value for key, value in (widths | {"NORM": "GN"}).items()})
    cfg = tiny_config("TTA.METHOD", "actmad", "MODEL.WEIGHTS", "random", *resnet)
    detector = tiny.online(cfg)
    weight = detector.model.backbone.bottom_up.stem.conv1.weight
    assert literal.step_gradients(detector, tiny.batches(cfg)[0])[weight].abs().max() > 0


def test_the_update_is_nesterov_sgd_with_weight_decay(online, mixed):
    detector = online("actmad")
    weight = detector.model.backbone.bottom_up.stem.conv1.weight
    before = weight.detach().clone()
    gradient = literal.step_gradients(detector, mixed)[weight]
    torch.testing.assert_close(
        before - weight, 1e-4 * 1.9 * (gradient + 5e-4 * before), rtol=1e-6, atol=1e-14
    )


@pytest.mark.parametrize(
    ("variant", "stages", "prefixes"),
    [
        ("bn", (1, 2, 3, 4), "res"),
        ("bn", (2,), "res3."),
        ("swin", (1, 3), ("layers.0.blocks", "layers.2.blocks")),
    ],
)
def test_naming_stages_trains_only_their_blocks(online, fog, variant, stages, prefixes):
    detector = online("actmad", "TTA.STAGES", stages, variant=variant)
    weights = dict(detector.model.backbone.bottom_up.named_parameters())
    before = {name: weight.detach().clone() for name, weight in weights.items()}
    detector.step(fog[0])
    changed = {name for name, weight in weights.items() if not torch.equal(weight, before[name])}
    named = {name for name in weights if name.startswith(prefixes)}
    assert (
        {name for name in named if ".mlp." not in name} <= changed <= named
    )  # the last MLP precedes no norm
