"""The places in a backbone where a method can attach, whatever the backbone's family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from detectron2.modeling import Backbone
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..errors import UserError
from .canvas import Canvas
from .norms import AdaptableBatchNorm, AdaptableNorm

# Takes features (N, C, H, W), and returns features to use instead, or None to leave them.
Watcher = Callable[[Tensor], Tensor | None]
# Takes features (N, C, H, W), and returns a new tensor to add to a block's residual sum.
Branch = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class NormSite:
    name: str  # within the trunk, such as "res2.0.conv1.norm"
    stage: int  # from 1; 0 is the stem
    stride: int  # input pixels per cell
    norm: AdaptableNorm

    @property
    def channels(self) -> int:
        return len(self.norm.weight)

    def on_input(self, watcher: Watcher) -> RemovableHandle:
        return self.norm.register_forward_pre_hook(lambda _, inputs: self._call(watcher, inputs[0]))

    def on_output(self, watcher: Watcher) -> RemovableHandle:
        """A ResNet block overwrites this output in place: return a clone if a gradient needs it."""
        return self.norm.register_forward_hook(lambda _, __, output: self._call(watcher, output))

    def _call(self, watcher: Watcher, x: Tensor) -> Tensor | None:
        replacement = watcher(self.norm.view.to_map(x))
        return None if replacement is None else self.norm.view.from_map(replacement, x)


@dataclass(frozen=True, eq=False)
class BlockSite(ABC):
    name: str
    stage: int
    module: Any
    norms: tuple[NormSite, ...]  # of the main path, in order
    residual: ClassVar[bool] = True  # False where a single norm stands for a block

    @property
    def channels(self) -> int:
        return self.norms[-1].channels

    @property
    def hidden_channels(self) -> int:
        """Channels of the tensor that `branch_from_hidden` reads."""
        return self.channels

    @property
    def inner_convs(self) -> tuple[nn.Conv2d, ...]:
        """The convolutions that follow a ReLU inside the block. A transformer block has none."""
        return ()

    @abstractmethod
    def branch_from_shortcut(self, branch: Branch) -> list[RemovableHandle]:
        """Add `branch(shortcut)` to the residual sum; the shortcut is read after any projection."""

    @abstractmethod
    def branch_from_hidden(self, branch: Branch) -> list[RemovableHandle]:
        """Add `branch(input of the block's last layer)` to the residual sum."""


@dataclass(frozen=True)
class Layout:
    trunk: nn.Module  # the backbone without its FPN
    blocks: tuple[BlockSite, ...]
    norms: tuple[NormSite, ...]  # those of the blocks, and the stem's and projections'; there may be none
    canvas: Canvas | None = None  # if the layout was found by tracing
    by_norm: "Layout | None" = None  # for TTA.NORM_BLOCKS, where that gives other blocks

    @property
    def has_batch_norm(self) -> bool:
        return bool(self.norms) and isinstance(self.norms[0].norm, AdaptableBatchNorm)

    def blocks_in(self, stages: Sequence[int] = ()) -> list[BlockSite]:
        """The blocks of these stages; with none given, all."""
        if not self.blocks:
            raise UserError("This method needs norm layers, and none was found in this model.")
        present = sorted({block.stage for block in self.blocks})
        if not isinstance(stages, Sequence) or not set(stages) <= set(present):
            raise UserError(
                f"The stages {stages!r} are not among this backbone's, {present}. "
                'Give numbers, from 1 for res2, as in TTA.STAGES "(1, 2)".'
            )
        return [block for block in self.blocks if not stages or block.stage in stages]

    def norms_in(self, stages: Sequence[int] = ()) -> list[NormSite]:
        """The main-path norms of these stages' blocks: not the stem's or a projection's."""
        return [site for block in self.blocks_in(stages) for site in block.norms]

    def inner_norms(self) -> list[NormSite]:
        """The blocks' norms, in the `by_norm` reading too, so that one file of statistics serves both."""
        layouts = filter(None, (self, self.by_norm))
        names = {site.name for layout in layouts for site in layout.norms_in()}
        return [site for site in self.norms if site.name in names]

    def confine_gradients(self, last: BlockSite) -> list[RemovableHandle]:
        """Record no graph after this block, nor in the FPN."""

        def detach_all(_: nn.Module, __: Any, outputs: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: output.detach() for name, output in outputs.items()}

        hooks = [last.module.register_forward_hook(lambda _, __, output: output.detach())]
        if isinstance(self.trunk, Backbone):
            hooks.append(self.trunk.register_forward_hook(detach_all))
        return hooks
