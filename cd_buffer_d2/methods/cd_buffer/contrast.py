"""An additive buffer for what fog and darkness take away first: contrast."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...modeling import ImageSizes
from ...statistics.cells import grey_level, log_contrast

# The grey levels up to which a frame is only brightened, and from which only its detail is amplified. In the
# dark, detail is mostly the sensor's noise.
_DARK, _LIT = 35, 55
_BRIGHTENED, _MOST_GAIN = 0.75, 4  # the share of the source's level that a dark frame is raised to


class ContrastBuffer(nn.Module):
    """Amplifies the detail within each cell of the first norm's input, in all channels alike.

    It weakens none, and leaves each cell's mean alone, so it cannot paint the source's layout into a frame.
    """

    def __init__(self, source_contrast: Tensor, source_light: Tensor) -> None:
        super().__init__()
        self.source_contrast = source_contrast  # (h, w)
        self.darkest, self.usual = source_light.tolist()
        self.place = nn.Parameter(torch.zeros_like(source_contrast))  # log gain of each cell
        self.share = nn.Parameter(torch.zeros(()))  # of the contrast that this very frame lacks there

    def brighten(self, frames: list[Tensor]) -> list[Tensor]:
        """A frame hook. It changes only dark frames, and of those only such as the source has none of."""
        levels = torch.stack(list(map(grey_level, frames)) or [self.share.new_zeros(())])
        self.lit = ((levels - _DARK) / (_LIT - _DARK)).clamp(0, 1)
        gains = (_BRIGHTENED * self.usual / levels.clamp(min=1)).clamp(1, _MOST_GAIN)
        gains = gains ** ((1 - self.lit) * (levels < self.darkest))
        return [(x * gain).clamp(max=255).to(x.dtype) for x, gain in zip(frames, gains, strict=False)]

    def forward(
        self, x: Tensor, sizes: ImageSizes, moments: Tensor, spread: Tensor, strength: float
    ) -> Tensor:
        """`moments` are the `frame_moments` of x (N, C, H, W)."""
        lacking = self.source_contrast - log_contrast(moments, spread)
        lacking = F.avg_pool2d(lacking, 3, 1, 1, count_include_pad=False)
        log_gain = self.place + self.share * lacking
        # Learning starts at zero, so the gradient must pass there.
        gains = (strength * self.lit.view(-1, 1, 1, 1) * log_gain * (log_gain >= 0)).expm1()
        restored = []
        for image, gain, mean, size in zip(
            x.split(1), gains, moments[:, 0], sizes.own or [x.shape[2:]], strict=True
        ):
            padding = (0, x.shape[3] - size[1], 0, x.shape[2] - size[0])
            gain = F.pad(F.interpolate(gain[None], size, mode="bilinear"), padding)
            mean = mean[None].contiguous(memory_format=torch.channels_last)
            detail = image - F.pad(F.interpolate(mean, size, mode="bilinear"), padding)
            restored.append(torch.addcmul(image, gain, detail).to(x.dtype))
        return torch.cat(restored)

    @torch.no_grad()
    def confine(self) -> None:
        self.place.clamp_(min=0)
        self.share.clamp_(0, 1)
