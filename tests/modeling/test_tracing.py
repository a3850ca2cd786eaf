"""What a trace finds in networks whose structure is known."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.models import convnext, swin_transformer

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.modeling.building import build_source_model, prepared
from cd_buffer_d2.modeling.families import ModuleDetector
from cd_buffer_d2.modeling.model_config import module_config


def opened(module):
    return prepared(module_config(["MODEL.DEVICE", "cpu"]), ModuleDetector.around(module))


def sites_of(module):
    return [(site.name, site.stage, site.stride) for site in opened(module).layout.norms]


def test_the_trunk_ends_where_features_are_enlarged_and_shared_or_odd_norms_are_left():
    class WithActivation(nn.BatchNorm2d):
        def forward(self, x):
            return super().forward(x).relu()

    class Network(zoo.Plain):
        def __init__(self):
            super().__init__(nn.Sequential(*zoo.stage(3, 8), *zoo.stage(8, 8)))
            names = ("never", "neck", "b", "twice", "pooled", "a")  # not in the order of their calls
            self.norms = nn.ModuleDict(
                {name: nn.BatchNorm2d(8) for name in names} | {"odd": WithActivation(8)}
            )

        def features(self, batch):
            norms = self.norms
            x = norms.twice(norms.twice(norms.odd(norms.a(self.trunk(batch)) - 1)))
            x = norms.b(F.max_pool2d(x, 2)) * norms.pooled(x.mean((2, 3), keepdim=True))
            return norms.neck(F.interpolate(x, scale_factor=2))

    assert sites_of(Network()) == [("trunk.1", 0, 1), ("trunk.5", 0, 2), ("norms.a", 1, 4), ("norms.b", 2, 8)]


def test_norms_of_an_fpn_and_a_head_are_not_the_trunks():
    layout = opened(zoo.torchvision_detector("fcos", nn.BatchNorm2d)).layout
    assert [(block.name, block.stage) for block in layout.blocks] == [
        ("layer1.0", 1),
        ("layer1.1", 1),
        ("layer2.0", 2),
        ("layer3.0", 3),
        ("layer4.0", 4),
    ]
    assert len(layout.norms) == 1 + 5 * 3 + 4
    assert [site.stride for site in layout.blocks[2].norms] == [4, 8, 8]


def test_moments_hold_where_pooling_rounds_down():
    """With its batch's own statistics, each norm must give PyTorch's training-mode output."""
    module, frames = zoo.Plain(), [frame[:95, :191] for frame in zoo.frames()[:2]]
    found = AdaptivePredictor.from_module(module, method="norm")(frames)
    expected = module.train()([zoo.as_tensor(frame) for frame in frames])
    for ours, theirs in zip(found, expected, strict=True):
        zoo.assert_like_library(ours, theirs, 5e-3)


@pytest.mark.parametrize(("idle", "masked"), [(0, 0), (1, 1), (5, 2)])
def test_outside_resnets_cd_buffer_switches_off_no_more_channels_than_are_idle(idle, masked):
    module = zoo.Plain()  # 32 channels lie beyond its stem
    module.trunk[-3].weight.data[:idle], module.trunk[-3].bias.data[:idle] = 1e-3, 0
    predictor = AdaptivePredictor.from_module(module, "scenes_train+limit=2", "cd_buffer")
    predictor(zoo.frames())
    assert predictor.pipeline.adapter.metrics["masked_share"] == masked / 32


class Viewing(nn.Module):
    def forward(self, x):
        return x.view(len(x), -1).view(x.shape)  # fails on channels-last tensors


class Patches(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.norms = nn.Conv2d(3, 8, 16, 16), nn.Sequential(nn.LayerNorm(8), nn.LayerNorm(8))

    def forward(self, x):
        return self.norms(self.embed(x).flatten(2).mT).mT


def in_groups(width):
    return nn.GroupNorm(2, width)


def swin():
    features = swin_transformer.SwinTransformer([4, 4], 8, [1, 1], [1, 1], [4, 4]).features
    return nn.Sequential(features, swin_transformer.Permute([0, 3, 1, 2]))


TRUNKS = {
    "viewing": (lambda: nn.Sequential(*zoo.stage(3, 8), Viewing(), *zoo.stage(8, 8)), [1, 2]),
    "group": (lambda: nn.Sequential(*zoo.stage(3, 8, in_groups), *zoo.stage(8, 8, in_groups)), [1, 2]),
    "tokens": (Patches, [16, 16]),
    "swin": (swin, [4, 4, 4, 8, 8, 8]),
    "convnext": (
        lambda: (
            convnext.ConvNeXt(
                [convnext.CNBlockConfig(8, 16, 1), convnext.CNBlockConfig(16, None, 1)]
            ).features
        ),
        [4, 4, 4, 8],
    ),
}


@pytest.mark.parametrize("name", TRUNKS)
def test_other_norms_keep_their_outputs_and_adapt(name):
    build, strides = TRUNKS[name]
    assert [stride for _, _, stride in sites_of(zoo.Plain(build()))] == strides
    module, frames = zoo.Plain(build()), zoo.frames()[1:]
    unadapted = AdaptivePredictor.from_module(module, method="none")(frames)
    zoo.assert_like_library(unadapted[1], module([zoo.as_tensor(frame) for frame in frames])[1])
    for method in ("cd_buffer", "cd_buffer_plus"):
        predictor = AdaptivePredictor.from_module(module, tiny.SOURCE, method, overrides=["TTA.GUARD", False])
        predictor(frames)  # cd_buffer changes nothing before it has learnt
        first, second = predictor(frames), predictor(frames[1])
        assert first[0].scores.item() != unadapted[0].scores.item()
        assert second.scores.isfinite().all() and predictor.shift > 0


def test_cd_buffer_learns_on_torchvisions_resnet_exactly_as_on_detectron2s(tiny_config):
    """The same trunk in both libraries. Only the RoIs would differ, so the object term is off."""
    settings = ["TTA.METHOD", "cd_buffer", "TTA.GUARD", False, "TTA.CD_BUFFER.OBJECT_DISCREPANCY", False]
    cfg = tiny_config(*settings, "INPUT.MIN_SIZE_TEST", 64, "INPUT.MAX_SIZE_TEST", 192, variant="frozen")
    ours = tiny.online(cfg)
    stock = build_source_model(cfg)

    def renamed(name):
        name = (
            name.replace("stem.", "")
            .replace("shortcut.norm", "downsample.1")
            .replace("shortcut", "downsample.0")
        )
        for index in range(1, 5):
            name = name.replace(f"res{index + 1}", f"layer{index}").replace(f"conv{index}.norm", f"bn{index}")
        return name

    body = zoo.small_resnet(zoo.FrozenBatchNorm2d, (3, 4, 6, 3))
    body.fc = nn.Identity()

    class Ported(zoo.Plain):
        def features(self, batch):
            x = (batch * 255 - stock.pixel_mean) / stock.pixel_std
            return self.trunk(F.pad(x, (0, -x.shape[3] % 32)))[:, :, None]

    module = Ported(body)
    body.load_state_dict({renamed(name): value for name, value in stock.layout.trunk.state_dict().items()})
    model = opened(module)
    assert [(renamed(site.name), site.stage, site.stride) for site in stock.layout.norms] == [
        (site.name, site.stage, site.stride) for site in model.layout.norms
    ]
    source = {"cell_inputs": {renamed(name): value for name, value in ours.source["cell_inputs"].items()}}
    theirs = OnlineDetector(resolved(cfg), model, source)
    for batch in tiny.batches(cfg):
        ours.step(batch)
        theirs.step(batch)
        assert theirs.metrics == pytest.approx(ours.metrics, rel=1e-4)
    learnt, expected = theirs.method.state_dict(), ours.method.state_dict()
    assert learnt["norm_offsets.offsets"].abs().max() > 1e-3
    torch.testing.assert_close(learnt, expected, rtol=0, atol=2e-4)
