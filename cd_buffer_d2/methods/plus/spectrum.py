"""Corrects the sharpness of frames, each (3, H, W) in 0 to 255."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...scene.signature import PATCH, opponent_colours, power_spectrum, spectrum_shape
from .evidence import Evidence

MAX_GAIN = 8.0
_BORDER = PATCH // 2


class SpectrumCorrection(nn.Module):
    """One filter per opponent colour that restores the shape of the power spectrum: blur, noise, streaks."""

    name = "sharpness"

    def __init__(self, clear: Mapping[str, Tensor], like: Tensor) -> None:
        super().__init__()
        self.source_shape = spectrum_shape(clear["power/mean"]).to(like)
        self.spread = clear["spectrum_shape/spread"].to(like)
        self.power = nn.Buffer(torch.ones(self.source_shape.shape))  # (3, 16, 9): the running mean
        self.kernel: Tensor = nn.Buffer(torch.zeros(3, PATCH, PATCH))

    def learn(self, frames: list[Tensor], evidence: Evidence) -> None:
        evidence.update(self.power, [power_spectrum(frame) for frame in frames])
        log_ratio = evidence.significant(self.source_shape - spectrum_shape(self.power), self.spread)
        self.kernel = torch.fft.irfft2(torch.exp(log_ratio / 2).clamp(max=MAX_GAIN), s=(PATCH, PATCH))

    def forward(self, frames: list[Tensor]) -> list[Tensor]:
        responses = {size: _response(self.kernel, *size) for size in {frame.shape[1:] for frame in frames}}
        return [_filtered(frame, responses[frame.shape[1:]]) for frame in frames]


def _canvas(side: int) -> int:
    """Room for the border, rounded up to a length that transforms quickly."""
    return -(-(side + 2 * _BORDER) // 32) * 32


def _response(kernel: Tensor, height: int, width: int) -> Tensor:
    """The frequency response on a frame's canvas, of kernels (3, 16, 16) that wrap around (0, 0)."""
    centred = kernel.roll((_BORDER, _BORDER), (1, 2))
    canvas = F.pad(centred, (0, _canvas(width) - PATCH, 0, _canvas(height) - PATCH))
    return torch.fft.rfft2(canvas.roll((-_BORDER, -_BORDER), (1, 2))).real


def _filtered(frame: Tensor, response: Tensor) -> Tensor:
    _, height, width = frame.shape
    colours = opponent_colours(frame)
    padding = (_BORDER, _canvas(width) - width - _BORDER, _BORDER, _canvas(height) - height - _BORDER)
    canvas = F.pad((colours @ frame.flatten(1)).view(frame.shape), padding, "replicate")
    filtered = torch.fft.irfft2(torch.fft.rfft2(canvas).mul_(response), s=canvas.shape[1:])
    inside = filtered[:, _BORDER : _BORDER + height, _BORDER : _BORDER + width]
    return (colours.T @ inside.flatten(1)).view(frame.shape)
