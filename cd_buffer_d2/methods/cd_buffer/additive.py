"""The additive buffer (eq. 9, 12), and its cheaper forms. Alpha and the gate are folded into the weights."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...modeling.convolution import merged_convolution


class AdditiveBuffer(nn.Module, ABC):
    """Maps (N, C, H, W) to `gate * alpha * adapter(x)` of the same shape."""

    def __init__(self, channels: int, alpha: float) -> None:
        super().__init__()
        self.alpha = nn.Parameter(torch.full((channels,), alpha))
        self.gate = torch.ones(channels)  # (C,), set before each pass

    def forward(self, x: Tensor) -> Tensor:
        return self.scaled(x, (self.alpha * self.gate).view(-1, 1, 1, 1))

    def silence(self) -> None:
        """Start from an output of zero. Alpha stays, or the convolutions would get no gradient."""
        for layer in self.last_layers():
            nn.init.zeros_(layer.weight)

    def last_layers(self) -> list[nn.Conv2d]:
        return [layer for layer in self.children() if isinstance(layer, nn.Conv2d)]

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
        return F.conv2d(x, (self.conv.weight * gain).to(x.dtype))


class LowRankBuffer(AdditiveBuffer):
    """A 1x1 convolution to few channels, a 3x3 among them, and a 1x1 back."""

    def __init__(self, channels: int, alpha: float, reduction: int) -> None:
        super().__init__(channels, alpha)
        hidden = max(channels // reduction, 1)
        self.down = nn.Conv2d(channels, hidden, 1, bias=False)
        self.mix = self.build_mix(hidden)
        self.up = nn.Conv2d(hidden, channels, 1, bias=False)

    def last_layers(self) -> list[nn.Conv2d]:
        return [self.up]

    def build_mix(self, hidden: int) -> nn.Module:
        return nn.Conv2d(hidden, hidden, 3, padding=1, bias=False)

    def scaled(self, x: Tensor, gain: Tensor) -> Tensor:
        return F.conv2d(self.mix(self.down(x.to(gain.dtype))), self.up.weight * gain).to(x.dtype)


class MLPBuffer(LowRankBuffer):
    """For transformers: two linear layers around a GELU, applied to each token."""

    def build_mix(self, hidden: int) -> nn.Module:
        return nn.GELU()
