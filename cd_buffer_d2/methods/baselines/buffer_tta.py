"""BufferTTA (Kim et al., 2025): small convolutions after the ReLUs, trained to lower the entropy."""

from collections.abc import Iterator

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ...config.keys import method_keys
from ...modeling import Detector
from ...modeling.convolution import merged_convolution
from ...statistics.probes import Probe
from .. import needs
from ..registry import METHOD_REGISTRY
from .tent import Tent

KEYS = method_keys("BUFFER_TTA")
# The first value of each buffer's learnable scale.
KEYS.ALPHA = 1e-4
# Also train gamma and beta of every BN layer in the trunk.
KEYS.NORM_AFFINE = True
# Normalise with each batch's statistics instead of the source's.
KEYS.BATCH_STATISTICS = False


class BufferLayer(nn.Module):
    """`x + alpha * (conv1x1(x) + conv3x3(x)) / 2`, with one learnable scalar alpha."""

    def __init__(self, channels: int, alpha: float) -> None:
        super().__init__()
        self.alpha = nn.Parameter(torch.tensor(alpha))
        self.conv1 = nn.Conv2d(channels, channels, 1, bias=False)
        self.conv3 = nn.Conv2d(channels, channels, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return merged_convolution(x, self.conv1.weight, self.conv3.weight, self.alpha / 2).add_(x)

    def as_pre_hook(self, _: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        return self(inputs[0])


@METHOD_REGISTRY.register()
class BufferTTA(Tent):
    name = "buffer_tta"
    needs = (needs.batch_norm, needs.resnet, needs.box_head)
    defaults = {"LR": 1e-5, "STAGES": (3,)}

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        probes = super().probes(cfg, model)
        return probes if cfg.TTA.BUFFER_TTA.BATCH_STATISTICS else []

    def attach_to_trunk(self) -> None:
        self.options = options = self.cfg.TTA.BUFFER_TTA
        if options.BATCH_STATISTICS:
            self.use_batch_statistics(self.layout.norms)
        self.layers = nn.ModuleList()
        for block in self.layout.blocks_in(self.cfg.TTA.STAGES):
            for conv in block.inner_convs:
                layer = BufferLayer(conv.in_channels, options.ALPHA)
                self.layers.append(layer)
                self.hooks.append(conv.register_forward_pre_hook(layer.as_pre_hook))

    def trainable(self) -> Iterator[nn.Parameter]:
        yield from self.parameters()
        if self.options.NORM_AFFINE:
            for site in self.layout.norms:
                yield from site.norm.parameters()
