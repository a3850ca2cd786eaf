"""What a block is in each kind of trunk, and where a branch joins it. Nothing else knows this."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from detectron2.layers import FrozenBatchNorm2d
from detectron2.modeling import ResNet, SwinTransformer
from detectron2.modeling.backbone.resnet import BasicBlock, BasicStem, BottleneckBlock
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .canvas import Canvas
from .layout import BlockSite, Branch, Layout, NormSite
from .norms import AdaptableLayerNorm, stand_in_class
from .views import Tokens

_PLAIN_NORMS = (nn.BatchNorm2d, nn.SyncBatchNorm, FrozenBatchNorm2d, nn.GroupNorm)


def known_layout(backbone: nn.Module) -> Layout | None:
    """Of Detectron2's plain ResNets and its Swin, with or without an FPN. Other backbones need a trace."""
    trunk = getattr(backbone, "bottom_up", backbone)
    if isinstance(trunk, SwinTransformer):
        return _open_swin(trunk)
    if not isinstance(trunk, ResNet):
        return None
    parts = (trunk.stem, *(block for stage in trunk.stages for block in stage))
    plain = all(isinstance(part, BasicStem | BasicBlock | BottleneckBlock) for part in parts)
    return _open_resnet(trunk) if plain and isinstance(trunk.stem.conv1.norm, _PLAIN_NORMS) else None


def traced_layout(trunk: nn.Module, sites: Sequence[NormSite], canvas: Canvas | None) -> Layout:
    """Of a trunk whose norms a trace has found. Outside the ResNets known here, each norm is a block."""
    units = tuple(_Unit(site.name, site.stage, site.norm, (site,)) for site in sites if site.stage)
    by_norm = Layout(trunk, units, tuple(sites), canvas)
    site_of: dict[nn.Module, NormSite] = {site.norm: site for site in sites}
    blocks: list[BlockSite] = []
    stage = 0
    for name, block in trunk.named_modules():
        kind = _FOREIGN_BLOCKS.get(f"{type(block).__module__}.{type(block).__name__}")
        if kind is None or not all(norm in site_of for norm in kind.main_norms(block)):
            continue
        # A stage's first block still works at the stride before, and a dilated stage keeps that stride.
        stage += not blocks or kind.opens_a_stage(block)
        site_of |= {norm: replace(site_of[norm], stage=stage) for norm in block.modules() if norm in site_of}
        blocks.append(kind(name, stage, block, tuple(site_of[norm] for norm in kind.main_norms(block))))
    if not blocks:
        return by_norm
    other = None if type(blocks[0]) is _TorchvisionBlock else by_norm
    return Layout(trunk, tuple(blocks), tuple(site_of.values()), canvas, other)


def _add_branch(reads: nn.Module, joins: nn.Module, branch: Branch) -> list[RemovableHandle]:
    """Add `branch(input of reads)` to the output of `joins`."""
    held: list[Tensor] = []

    def hold(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        held[:] = inputs[:1]

    def add(_: nn.Module, __: Any, output: Tensor) -> Tensor:
        return output.add_(branch(held.pop()))  # no backward pass needs this output

    return [reads.register_forward_pre_hook(hold), joins.register_forward_hook(add)]


def _main_path(block: Any) -> list[str]:
    return ["conv1", "conv2", "conv3"] if hasattr(block, "conv3") else ["conv1", "conv2"]


def last_resnet_norms(model: nn.Module) -> list[Any]:
    """The norm that ends each ResNet block's main path."""
    blocks = [module for module in model.modules() if isinstance(module, BasicBlock | BottleneckBlock)]
    return [getattr(block, _main_path(block)[-1]).norm for block in blocks]


class _ResNetBlock(BlockSite):
    @property
    def hidden_channels(self) -> int:
        return self.norms[-2].channels

    @property
    def inner_convs(self) -> tuple[nn.Conv2d, ...]:
        return tuple(getattr(self.module, name) for name in _main_path(self.module)[1:])

    def branch_from_shortcut(self, branch: Branch) -> list[RemovableHandle]:
        projection = self._projection()
        if projection is None:
            return _add_branch(self.module, self._end_of_main_path(), branch)
        # The block computes its projection last, so the branch has to join there.
        return [projection.register_forward_hook(lambda _, __, output: branch(output).add_(output))]

    def branch_from_hidden(self, branch: Branch) -> list[RemovableHandle]:
        return _add_branch(self.inner_convs[-1], self._end_of_main_path(), branch)

    def _projection(self) -> nn.Module | None:
        return self.module.shortcut

    def _end_of_main_path(self) -> nn.Module:
        return self.inner_convs[-1]  # it includes its norm


class _TorchvisionBlock(_ResNetBlock):
    @staticmethod
    def main_norms(block: Any) -> list[nn.Module]:
        return [getattr(block, conv.replace("conv", "bn")) for conv in _main_path(block)]

    @staticmethod
    def opens_a_stage(block: Any) -> bool:
        return block.downsample is not None

    def _projection(self) -> nn.Module | None:
        return self.module.downsample

    def _end_of_main_path(self) -> nn.Module:
        return self.norms[-1].norm


class _TimmBlock(_TorchvisionBlock):
    def _end_of_main_path(self) -> nn.Module:
        return self.module.se or self.norms[-1].norm  # squeeze and excitation follows the last norm


class _TransformersBlock(_TorchvisionBlock):
    @staticmethod
    def main_norms(block: Any) -> list[nn.Module]:
        return [part.normalization for part in block.layer]

    @staticmethod
    def opens_a_stage(block: Any) -> bool:
        return not isinstance(block.shortcut, nn.Identity)

    @property
    def inner_convs(self) -> tuple[nn.Conv2d, ...]:
        return tuple(part.convolution for part in self.module.layer[1:])

    def _projection(self) -> nn.Module | None:
        return self.module.shortcut if self.opens_a_stage(self.module) else None


# By name, so that no library is imported for its sake. A subclass may compute otherwise.
_FOREIGN_BLOCKS: dict[str, type[_TorchvisionBlock]] = {
    "torchvision.models.resnet.BasicBlock": _TorchvisionBlock,
    "torchvision.models.resnet.Bottleneck": _TorchvisionBlock,
    "timm.models.resnet.BasicBlock": _TimmBlock,
    "timm.models.resnet.Bottleneck": _TimmBlock,
    "transformers.models.resnet.modeling_resnet.ResNetBasicLayer": _TransformersBlock,
    "transformers.models.resnet.modeling_resnet.ResNetBottleNeckLayer": _TransformersBlock,
    "transformers.models.rt_detr.modeling_rt_detr_resnet.RTDetrResNetBasicLayer": _TransformersBlock,
    "transformers.models.rt_detr.modeling_rt_detr_resnet.RTDetrResNetBottleNeckLayer": _TransformersBlock,
}


class _Unit(BlockSite):
    """A norm that stands for a block. A branch reads its output, and is added to it before any activation."""

    residual = False

    def branch_from_shortcut(self, branch: Branch) -> list[RemovableHandle]:
        return [self.norms[0].on_output(lambda output: branch(output).add_(output))]

    branch_from_hidden = branch_from_shortcut


def _open_resnet(trunk: Any) -> Layout:
    norms: list[NormSite] = []
    blocks: list[BlockSite] = []

    def open_conv(name: str, stage: int, input_stride: int) -> NormSite:
        conv = trunk.get_submodule(name)
        conv.norm = stand_in_class(conv.norm)(conv.norm)  # type: ignore[misc]
        norms.append(NormSite(f"{name}.norm", stage, input_stride * conv.stride[0], conv.norm))
        return norms[-1]

    open_conv("stem.conv1", 0, 1)
    stride = trunk.stem.stride
    for stage, stage_name in enumerate(trunk.stage_names, start=1):
        for index, block in enumerate(getattr(trunk, stage_name)):
            name, block_stride, path = f"{stage_name}.{index}", stride, []
            for conv_name in _main_path(block):
                path.append(open_conv(f"{name}.{conv_name}", stage, stride))
                stride = path[-1].stride
            if block.shortcut is not None:
                open_conv(f"{name}.shortcut", stage, block_stride)
            blocks.append(_ResNetBlock(name, stage, block, tuple(path)))
    return Layout(trunk, tuple(blocks), tuple(norms))


class _SwinBlock(BlockSite):
    def branch_from_shortcut(self, branch: Branch) -> list[RemovableHandle]:
        return _add_branch(self.module, self.module.mlp, self._on_tokens(branch))

    def branch_from_hidden(self, branch: Branch) -> list[RemovableHandle]:
        return _add_branch(self.module.mlp, self.module.mlp, self._on_tokens(branch))

    def _on_tokens(self, branch: Branch) -> Branch:
        view = self.norms[0].norm.view
        return lambda tokens: view.from_map(branch(view.to_map(tokens)), tokens)


def _grid_of(block: Any) -> tuple[int, int]:
    return block.H, block.W


def _open_swin(trunk: Any) -> Layout:
    blocks: list[BlockSite] = []
    for stage, layer in enumerate(trunk.layers, start=1):
        stride = trunk.patch_embed.patch_size[0] * 2 ** (stage - 1)
        for index, block in enumerate(layer.blocks):
            name, view = f"layers.{stage - 1}.blocks.{index}", Tokens(partial(_grid_of, block))
            block.norm1, block.norm2 = (AdaptableLayerNorm(norm, view) for norm in (block.norm1, block.norm2))
            sites = (NormSite(f"{name}.{n}", stage, stride, getattr(block, n)) for n in ("norm1", "norm2"))
            blocks.append(_SwinBlock(name, stage, block, tuple(sites)))
    return Layout(trunk, tuple(blocks), tuple(site for block in blocks for site in block.norms))
