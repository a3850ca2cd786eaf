"""What MODEL.WEIGHTS may be at the start of training, against the classifiers' own libraries."""

import pickle
import re
import shlex

import pytest
import torch
import transformers
from detectron2.modeling import build_model
from huggingface_hub import constants
from safetensors.torch import save_file
from torchvision.models.resnet import Bottleneck, ResNet

import tiny
from cd_buffer_d2 import UserError, load_config
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.checkpoints.hub import is_hub_name
from cd_buffer_d2.modeling.checkpoints.starting import BackboneCheckpointer
from cd_buffer_d2.modeling.model_config import model_identity
from dataset_trees import write

IMAGE = torch.randn(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
WIDTHS = ["MODEL.RESNETS.STEM_OUT_CHANNELS", 4, "MODEL.RESNETS.WIDTH_PER_GROUP", 4]
DETECTRON2S = [
    *("MODEL.RESNETS.STRIDE_IN_1X1", True, "INPUT.FORMAT", "BGR"),
    *("MODEL.PIXEL_MEAN", [103.53, 116.28, 123.675], "MODEL.PIXEL_STD", [1.0, 1.0, 1.0]),
]


def with_varied_norms(network):
    for norm in (module for module in network.modules() if isinstance(module, torch.nn.BatchNorm2d)):
        for values in (norm.weight.data, norm.bias.data, norm.running_mean, norm.running_var):
            values.uniform_(0.3, 0.6)
    return network.eval()


class NarrowResNet(ResNet):
    """torchvision's ResNet at a sixteenth of the width."""

    def _make_layer(self, block, planes, blocks, **settings):
        if planes == 64:
            self.inplanes = 4
            self.conv1, self.bn1 = torch.nn.Conv2d(3, 4, 7, 2, 3, bias=False), torch.nn.BatchNorm2d(4)
        return super()._make_layer(block, planes // 16, blocks, **settings)


@pytest.fixture(scope="module")
def classifier():
    torch.manual_seed(0)
    return with_varied_norms(NarrowResNet(Bottleneck, [3, 4, 6, 3], num_classes=2))


@pytest.fixture(autouse=True)
def hub(tmp_path, monkeypatch):
    """hub(name) is the folder of that model in the hub's cache, with no network behind it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)

    def folder_of(name):
        root, commit = tmp_path / "hub" / f"models--{name.replace('/', '--')}", "a" * 40
        write(root / "refs/main", commit)
        (root / "snapshots" / commit).mkdir(parents=True)
        return root / "snapshots" / commit

    return folder_of


def started(weights, *overrides):
    """The trunk of kitti_r50_src, narrowed."""
    cfg = load_config("kitti_r50_src", [*tiny.SHRINK, *WIDTHS, "MODEL.FPN.NORM", "", *overrides])
    model = build_model(cfg)
    BackboneCheckpointer(model, cfg).load_for(cfg, weights)
    return model.backbone.bottom_up.eval()


def assert_computes_as(trunk, classifier):
    torch.testing.assert_close(trunk(IMAGE)["res5"], torch.nn.Sequential(*classifier.children())[:-2](IMAGE))


def prefixed(prefix, state):
    return {prefix + name: value for name, value in state.items()}


@pytest.mark.parametrize("in_detectron2s_names", [False, True])
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda state: state,
        lambda state: {"state_dict": prefixed("module.", state), "epoch": 90},
        lambda state: {"model": prefixed("module.", state), "optimizer": {"state": {0: torch.ones(1)}}},
        lambda state: {"state_dict": prefixed("backbone.", state) | {"head.weight": torch.ones(1)}},
    ],
)
def test_a_backbone_is_found_under_any_prefix(classifier, wrapped, in_detectron2s_names):
    state = classifier.state_dict()
    if in_detectron2s_names:
        torch.save(state, "plain.pth")
        state = started("plain.pth").state_dict()
    torch.save(wrapped(state), "backbone.pth")
    assert_computes_as(started("backbone.pth"), classifier)


def test_another_input_is_refused_with_the_overrides_that_mend_it(classifier):
    torch.save(classifier.state_dict(), "resnet.pth")
    with pytest.raises(UserError, match="nonsense") as caught:
        started("resnet.pth", *DETECTRON2S)
    mend = shlex.split(re.search("Set (.*), here", str(caught.value))[1])
    assert mend[::2] == DETECTRON2S[::2]
    assert_computes_as(started("resnet.pth", *DETECTRON2S, *mend), classifier)
    assert_computes_as(started("resnet.pth?check_input=False", *DETECTRON2S[2:]), classifier)


def test_detectron2s_own_resnet_is_refused_under_torchvisions_input(tmp_path):
    write(tmp_path / "R-50.pkl", pickle.dumps({"conv1_w": torch.ones(4, 3, 7, 7).numpy()}))
    with pytest.raises(UserError, match=r'STRIDE_IN_1X1 True INPUT.FORMAT BGR .* "\[1.0, 1.0, 1.0\]"'):
        started("R-50.pkl")
    with pytest.raises(UserError, match="lacks 52 of the backbone's weights"):  # so the input has passed
        started("R-50.pkl", *DETECTRON2S)


def test_weights_of_another_depth_are_refused(classifier):
    torch.save(classifier.state_dict(), "50.pth")
    with pytest.raises(UserError, match=r"lacks 51 .* such as res4\.6"):
        started("50.pth", "MODEL.RESNETS.DEPTH", 101)
    torch.save(NarrowResNet(Bottleneck, [3, 4, 7, 3], num_classes=2).state_dict(), "53.pth")
    with pytest.raises(UserError, match=r"too many .* such as res4\.6"):
        started("53.pth")


def test_a_timm_name_on_the_hub_brings_its_weights_and_its_input(classifier, hub):
    folder = hub("timm/resnet50.x")
    save_file(classifier.state_dict(), folder / "model.safetensors")
    write(folder / "config.json", {"architecture": "resnet50", "pretrained_cfg": {}})
    assert_computes_as(started("timm/resnet50.x"), classifier)
    write(folder / "config.json", {"architecture": "resnet50", "pretrained_cfg": {"std": [0.5] * 3}})
    with pytest.raises(UserError, match=r'Set MODEL.PIXEL_STD "\[127.5,'):
        started("timm/resnet50.x")
    write(folder / "config.json", {"architecture": "resnetblur50", "pretrained_cfg": {}})
    with pytest.raises(UserError, match="is a resnetblur50"):
        started("timm/resnet50.x")


@pytest.mark.parametrize("stride_in_1x1", [False, True])
def test_a_transformers_name_or_folder_gives_that_librarys_features(hub, stride_in_1x1):
    description = transformers.ResNetConfig(
        embedding_size=4, hidden_sizes=[16, 32, 64, 128], downsample_in_bottleneck=stride_in_1x1
    )
    model = with_varied_norms(transformers.ResNetForImageClassification(description))
    model.save_pretrained(folder := hub("owner/resnet-50"))
    for weights in ("owner/resnet-50", str(folder)):
        trunk = started(weights, "MODEL.RESNETS.STRIDE_IN_1X1", stride_in_1x1)
        torch.testing.assert_close(trunk(IMAGE)["res5"], model.resnet(IMAGE).last_hidden_state)
    with pytest.raises(UserError, match=f"STRIDE_IN_1X1 {stride_in_1x1}"):
        started("owner/resnet-50", "MODEL.RESNETS.STRIDE_IN_1X1", not stride_in_1x1)


def test_a_whole_detector_loads_by_name_and_a_backbone_is_not_taken_for_one(tiny_config, classifier, hub):
    cfg = tiny_config()
    file = hub("owner/detector") / "model.safetensors"
    save_file(torch.load(cfg.MODEL.WEIGHTS)["model"], file)
    named = tiny_config("MODEL.WEIGHTS", "owner/detector")
    assert build_source_model(named).weights_digest == build_source_model(cfg).weights_digest
    assert model_identity(named) == model_identity(tiny_config("MODEL.WEIGHTS", file))
    save_file(classifier.state_dict(), file)
    with pytest.raises(UserError, match="only a backbone"):
        build_source_model(named)


def test_what_looks_like_a_path_is_not_asked_of_the_hub(tmp_path):
    (tmp_path / "output").mkdir()
    paths = [
        "output/model_final",
        "gone/model.pth",
        "gone/R-50.PKL",
        "a/b/c",
        "./resnet",
        "/resnet",
        "resnet",
    ]
    assert list(filter(is_hub_name, [*paths, "timm/resnet50.a1_in1k"])) == ["timm/resnet50.a1_in1k"]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("timm/unknown", "no file 'timm/unknown'.*Hugging Face hub"),
        (".", "folder without a model.safetensors"),
        ("model.pth?matching=True", "Did you mean matching_heuristics=True"),
    ],
)
def test_weights_that_cannot_be_had_are_named(weights, message):
    with pytest.raises(UserError, match=message):
        started(weights)
