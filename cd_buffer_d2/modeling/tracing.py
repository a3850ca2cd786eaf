"""Finds any network's trunk, its norms and their strides, by running it once. Names play no part."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from .canvas import Canvas, Runner, first_input, pattern
from .image_sizes import Size
from .layout import Layout, NormSite
from .norms import AdaptableNorm, stand_in_class
from .trunks import traced_layout
from .views import ChannelsLast, Tokens, View

logger = logging.getLogger(__name__)

# Two images, so that a layer that sees RoIs, windows or one image at a time gives itself away.
_IMAGES, _SIZE = 2, (128, 384)
# What a model raises at a frame of a size that it does not take.
SIZE_REFUSALS = (RuntimeError, AssertionError, ValueError)
_UPSAMPLING = (F.interpolate, F.conv_transpose2d, F.pixel_shuffle)
_STEM_STRIDE = 2  # and finer


class _Found(NamedTuple):
    original: nn.Module
    stand_in: AdaptableNorm
    stride: int


@dataclass
class _Trace(TorchFunctionMode):
    """Collects the norms of whole feature maps, until features are first enlarged: there the neck begins."""

    canvas: Canvas | None = None
    images: int = _IMAGES  # in a batch of the trunk
    found: list[_Found] = field(default_factory=list)
    calls: Counter[nn.Module] = field(default_factory=Counter)
    in_neck: bool = False
    in_inference_mode: bool = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **kwargs or {})
        if func in _UPSAMPLING and self.found and args and len(args[0]) == self.images:
            self.in_neck |= 1 < args[0].shape[-1] < output.shape[-1]
        return output

    def see_convolution(self, conv: nn.Module, args: Any, kwargs: Any) -> None:
        x = first_input(args, kwargs)
        if self.canvas is None and isinstance(x, Tensor) and x.ndim == 4 and len(x) <= _IMAGES:
            self.images = len(x)
            self.canvas = Canvas(conv, (x.shape[2], x.shape[3]), looped=len(x) < _IMAGES)
            self.in_inference_mode = torch.is_inference_mode_enabled()

    def see_norm(self, norm: nn.Module, inputs: tuple[Tensor, ...], output: Any) -> None:
        self.calls[norm] += 1
        whole = len(inputs) == 1 and isinstance(inputs[0], Tensor) and len(inputs[0]) == self.images
        if self.canvas is None or self.in_neck or not whole or self.calls[norm] > 1:
            return
        for view, stride in _readings(inputs[0], len(norm.weight), self.canvas):  # type: ignore[arg-type]
            stand_in = stand_in_class(norm)(norm, view)  # type: ignore[misc]
            if stand_in.reproduces(inputs[0], output):  # a subclass may do more, such as an activation
                self.found.append(_Found(norm, stand_in, stride))
                return


def trace_layout(root: nn.Module, run: Runner) -> Layout:
    """Make the norms of the trunk inside `root`, which `run` calls, adaptable."""
    layers = [layer for layer in root.modules() if not isinstance(layer, torch.jit.ScriptModule)]
    if not any(map(stand_in_class, layers)):
        return Layout(root, (), ())
    with ExitStack() as hooks, torch.no_grad(), _Trace() as trace:
        for layer in layers:
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_pre_hook(trace.see_convolution, with_kwargs=True))
            elif stand_in_class(layer):
                hooks.enter_context(layer.register_forward_hook(trace.see_norm, prepend=True))
        try:
            run([pattern(_SIZE) for _ in range(_IMAGES)])
        except SIZE_REFUSALS as error:  # if the size is not the cause, the first frame will raise it again
            logger.warning(
                "The model fails on two frames of %dx%d (%r), so only its frames can be corrected. "
                "Let it resize its inputs itself.", *_SIZE[::-1], error
            )  # fmt: skip
            return Layout(root, (), ())
    # A layer that is called more than once for an image is shared, and has no stride.
    found = [each for each in trace.found if trace.calls[each.original] * trace.images == _IMAGES]
    if trace.in_inference_mode:
        logger.warning("The model runs in torch.inference_mode, so only its frames can be corrected.")
    if not found or trace.in_inference_mode:
        return Layout(root, (), ())
    trunk, found = _trunk_of(root, found)
    return traced_layout(trunk, _sites(trunk, found), trace.canvas)


def _readings(x: Tensor, channels: int, canvas: Canvas) -> Iterator[tuple[View, int]]:
    """The ways to read x as a feature map of the canvas, each with its stride."""
    candidates: list[tuple[Callable[..., View], int | None]] = []
    if x.ndim == 4 and x.shape[1] == channels:
        candidates.append((View, _stride(canvas.size, x.shape[2], x.shape[3])))
    if x.ndim == 4 and x.shape[3] == channels:
        candidates.append((ChannelsLast, _stride(canvas.size, x.shape[1], x.shape[2])))
    if x.ndim == 3 and x.shape[2] == channels:
        height, width = canvas.size
        for stride in (1, 2, 4, 8, 14, 16, 32, 64):
            if x.shape[1] in (math.prod(canvas.cells(stride)), (height // stride) * (width // stride)):
                candidates.append((Tokens, stride))
    return ((view(partial(canvas.cells, stride)), stride) for view, stride in candidates if stride)


def _stride(canvas: Size, height: int, width: int) -> int | None:
    """None for a map that is not the canvas on a coarser grid, such as a pooled one."""
    ratio = canvas[1] / width
    if height * width == 1 or ratio < 1:
        return None
    usual = 2 ** round(math.log2(ratio))
    for stride, slack in ((usual, 1), (round(ratio), 1), (usual, 4)):  # unpadded layers lose a few cells
        if all(
            abs(side / stride - cells) < slack for side, cells in zip(canvas, (height, width), strict=True)
        ):
            return stride
    return None


def _trunk_of(root: nn.Module, found: list[_Found]) -> tuple[nn.Module, list[_Found]]:
    """The smallest module that spans the descent to the coarsest stride, and its norms of the main kind."""
    spanning = {found[0].original, max(found, key=lambda each: each.stride).original}
    trunk, inside = root, found
    for module in root.modules():  # parents come before their children
        parts = set(module.modules())
        own = [each for each in found if each.original in parts]
        if spanning <= parts and len(own) > max(len(found) / 2, 1):
            trunk, inside = module, own
    [(kind, _)] = Counter(each.stand_in.kind for each in inside).most_common(1)
    return trunk, [each for each in inside if each.stand_in.kind == kind]


def _sites(trunk: nn.Module, found: list[_Found]) -> tuple[NormSite, ...]:
    names = {module: name for name, module in trunk.named_modules()}
    strides = sorted({each.stride for each in found})
    staged = [stride for stride in strides if stride > _STEM_STRIDE] or strides
    stages = {stride: stage for stage, stride in enumerate(staged, start=1)}
    return tuple(
        NormSite(names[norm], stages.get(stride, 0), stride, stand_in.take_over(norm))
        for norm, stand_in, stride in found
    )
