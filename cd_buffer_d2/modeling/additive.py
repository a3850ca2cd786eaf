"""The additive buffer (eq. 9, 12), and its cheaper forms. Alpha and the gate are folded into the weights."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import winograd


class AdditiveBuffer(nn.Module, ABC):
    """Maps (N, C, H, W) to `gate * alpha * adapter(x)` of the same shape."""

    def __init__(self, channels: int, alpha: float) -> None:
        super().__init__()
        self.alpha = nn.Parameter(torch.full((channels,), alpha))
        self.gate = torch.ones(channels)  # (C,), set before each pass

    def forward(self, x: Tensor) -> Tensor:
        return self.scaled(x, (self.alpha * self.gate).view(-1, 1, 1, 1))

    @abstractmethod
    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        """The adapter's output times `gain` (C, 1, 1, 1)."""


class FullBuffer(AdditiveBuffer):
    """The paper's adapter: the mean of a 1x1 and a 3x3 convolution."""

    def __init__(self, channels: int, alpha: float) -> None:
        super().__init__(channels, alpha)
        self.conv1 = nn.Conv2d(channels, channels, 1, bias=False)
        self.conv3 = nn.Conv2d(channels, channels, 3, padding=1, bias=False)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        return merged_convolution(x, self.conv1.weight, self.conv3.weight, gain / 2)


class PointwiseBuffer(AdditiveBuffer):
    def __init__(self, channels: int, alpha: float) -> None:
        super().__init__(channels, alpha)
        self.conv = nn.Conv2d(channels, channels, 1, bias=False)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        return F.conv2d(x, self.conv.weight * gain)


class LowRankBuffer(AdditiveBuffer):
    """A 1x1 convolution to few channels, a 3x3 among them, and a 1x1 back."""

    def __init__(self, channels: int, alpha: float, reduction: int) -> None:
        super().__init__(channels, alpha)
        hidden = max(channels // reduction, 1)
        self.down = nn.Conv2d(channels, hidden, 1, bias=False)
        self.mix = self.build_mix(hidden)
        self.up = nn.Conv2d(hidden, channels, 1, bias=False)

    def build_mix(self, hidden: int) -> nn.Module:
        return nn.Conv2d(hidden, hidden, 3, padding=1, bias=False)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        return F.conv2d(self.mix(self.down(x)), self.up.weight * gain)


class MLPBuffer(LowRankBuffer):
    """For transformers: two linear layers around a GELU, applied to each token."""

    def build_mix(self, hidden: int) -> nn.Module:
        return nn.GELU()


def merged_convolution(x: Tensor, weight1: Tensor, weight3: Tensor, gain: Tensor) -> Tensor:
    """`gain * (conv1x1(x) + conv3x3(x))` as a single convolution; `gain` is (C, 1, 1, 1) or a scalar."""
    device = x.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        x = x.to(torch.get_autocast_dtype(device))
    return _MergedConvolution.apply(x, weight1, weight3, gain)


def _merge(weight1: Tensor, weight3: Tensor) -> Tensor:
    kernel = weight3.clone()
    kernel[:, :, 1:2, 1:2] += weight1
    return kernel


class _MergedConvolution(torch.autograd.Function):
    """Autograd would keep two copies of each kernel, 1.4 GB in all on ResNet-50. This keeps none."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight1: Tensor, weight3: Tensor, gain: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight1, weight3, gain)
        kernel = _merge(weight1, weight3).mul_(gain).to(x.dtype)
        return winograd.convolve(x, kernel) if winograd.pays(x) else F.conv2d(x, kernel, padding=1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight1, weight3, gain = ctx.saved_tensors
        merged = _merge(weight1, weight3)
        kernel = (merged * gain).to(x.dtype)
        for_input = ctx.needs_input_grad[0]
        if winograd.pays(x):
            to_input, to_kernel = winograd.gradients(gradient, x, kernel, for_input)
        else:
            to_input, to_kernel, _ = torch.ops.aten.convolution_backward(
                gradient, x, kernel, None, [1, 1], [1, 1], [1, 1], False, [0, 0], 1, [for_input, True, False]
            )
        to_gain = merged.mul_(to_kernel).sum_to_size(gain.shape)
        to_weight3 = torch.mul(to_kernel, gain, out=merged)
        return to_input, to_weight3[:, :, 1:2, 1:2].clone(), to_weight3, to_gain
