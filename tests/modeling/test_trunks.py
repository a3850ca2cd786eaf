"""The ResNets of other libraries get the paper's form: residual blocks, not single layers."""

import pytest
import torch
from torch import nn

import zoo
from cd_buffer_d2.modeling.building import prepared
from cd_buffer_d2.modeling.families import ModuleDetector
from cd_buffer_d2.modeling.model_config import module_config

DEPTHS = [2, 2, 1, 1]
WIDTHS = {"embedding_size": 8, "hidden_sizes": [8, 16, 32, 64], "depths": DEPTHS}


class LastMap(zoo.Plain):
    def features(self, batch):
        return self.trunk(batch).feature_maps[-1]


def timm_resnet(block, **settings):
    resnet = pytest.importorskip("timm.models.resnet")
    body = resnet.ResNet(getattr(resnet, block), DEPTHS, channels=(8, 16, 24, 32), **settings)
    body.global_pool = body.fc = nn.Identity()
    return zoo.Plain(body)


def transformers_resnet(family, layer_type):
    library = pytest.importorskip("transformers")
    config = getattr(library, f"{family}Config")(**WIDTHS, layer_type=layer_type)
    return LastMap(getattr(library, f"{family}Backbone")(config))


# How to build it, and the norms on a block's main path.
RESNETS = {
    "timm": (lambda: timm_resnet("Bottleneck"), 3),
    "timm basic": (lambda: timm_resnet("BasicBlock"), 2),
    "timm dilated with SE": (
        lambda: timm_resnet("Bottleneck", output_stride=16, avg_down=True, block_args={"attn_layer": "se"}),
        3,
    ),
    "transformers": (lambda: transformers_resnet("ResNet", "bottleneck"), 3),
    "transformers basic": (lambda: transformers_resnet("ResNet", "basic"), 2),
    "rt_detr": (lambda: transformers_resnet("RTDetrResNet", "bottleneck"), 3),
    "rt_detr basic": (lambda: transformers_resnet("RTDetrResNet", "basic"), 2),
}


@pytest.mark.parametrize("name", RESNETS)
@torch.no_grad()
def test_a_branch_reads_each_blocks_shortcut_and_joins_before_its_last_relu(name):
    build, path_length = RESNETS[name]
    layout = prepared(module_config(["MODEL.DEVICE", "cpu"]), ModuleDetector.around(build())).layout
    assert [block.stage for block in layout.blocks] == [1, 1, 2, 2, 3, 4]
    assert {len(block.norms) for block in layout.blocks} == {path_length}
    assert all(site.stage == block.stage for block in layout.blocks for site in block.norms)
    for site in layout.blocks:
        block = site.module
        first = next(layer for layer in block.modules() if layer.__class__ is nn.Conv2d)
        x = torch.rand(2, first.in_channels, 6, 6)
        projection = getattr(block, "shortcut", None) or getattr(block, "downsample", None)
        shortcut = projection(x) if projection else x
        # Lifted by 100, the residual sum passes the ReLU unchanged.
        hooks = site.branch_from_shortcut(lambda features: torch.full_like(features, 100))
        residual_sum = block(x.clone()) - 100
        for hook in hooks:
            hook.remove()
        torch.testing.assert_close(block(x.clone()), residual_sum.relu(), rtol=0, atol=1e-4)
        site.branch_from_shortcut(lambda features: 2 * features)
        torch.testing.assert_close(block(x.clone()), (residual_sum + 2 * shortcut).relu(), rtol=0, atol=1e-4)
