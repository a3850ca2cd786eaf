"""Which channels a model can spare. The paper judges that by |gamma| alone, but eq. 4 removes beta too."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ...modeling import Detector, ImageSizes, NormSite
from ...modeling.canvas import pattern
from ...modeling.copying import undisturbed
from .layers import RawLayer, RelativeLayer

# A channel may be off if its output is below this share of the median channel's. Raising it masks more
# channels, among them some that only rare objects need.
FAINT = 0.1
# The first mask may move a stage's output by this share. Raising it trades accuracy for more masking.
TOLERANCE = 0.01
_TRIALS = 4
_TRIAL_SIZE = (128, 384)


class _TrunkEnded(Exception):
    """Ends a pass after the last block."""


class OutputSizes:
    """The root mean square of each channel's output on the source: that is what a mask takes away."""

    def __init__(self, layers: Sequence[RawLayer | RelativeLayer]) -> None:
        self.norms = [layer.site.norm for layer in layers]
        means, variances = zip(*map(_normalised_moments, layers), strict=True)
        self.mean, self.deviation = torch.cat(means), torch.cat(variances).sqrt()

    def __call__(self) -> Tensor:
        """Over all layers' channels, with the current gamma and beta."""
        gamma, beta = self.gamma_and_beta()
        return torch.hypot(gamma * self.mean + beta, gamma * self.deviation)

    def gamma_and_beta(self) -> tuple[Tensor, Tensor]:
        gammas, betas = zip(*((norm.weight.detach(), norm.bias.detach()) for norm in self.norms), strict=True)
        return torch.cat(gammas), torch.cat(betas)


def _normalised_moments(layer: RawLayer | RelativeLayer) -> tuple[Tensor, Tensor]:
    """The (C,) mean and variance of what gamma multiplies. Stored statistics need not be the source's."""
    norm, mean, variance = layer.site.norm, layer.centre, layer.variance
    if hasattr(norm, "running_mean"):
        centre, spread = norm.get_buffer("running_mean"), norm.get_buffer("running_var")
    else:  # it normalises groups of channels together; for a LayerNorm, all of them
        mean, variance = (values.view(getattr(norm, "num_groups", 1), -1) for values in (mean, variance))
        centre = mean.mean(1, keepdim=True)
        spread = (variance + (mean - centre).square()).mean(1, keepdim=True)
    spread = spread + norm.eps
    return ((mean - centre) * spread.rsqrt()).flatten(), (variance / spread).flatten()


@torch.no_grad()
def spare_limit(model: Detector, sites: Sequence[NormSite], sizes: Tensor, candidates: Tensor) -> float:
    """The output size below which the model can spare its `candidates`, a flag for each of the `sizes`.

    A later layer may amplify a faint channel, so the mask is tried out on a made-up image.
    """
    limit = FAINT * float(sizes.median())
    for _ in range(_TRIALS):
        off = candidates & (sizes < limit)
        if not off.any() or damage_of(model, sites, (~off).to(sizes)) <= TOLERANCE:
            return limit
        limit = float(sizes[off].median())  # which halves their number
    return 0.0


@torch.no_grad()
def damage_of(model: Detector, sites: Sequence[NormSite], mask: Tensor) -> float:
    """The largest share by which a mask over all the sites' channels moves a stage's output."""
    masks = dict(zip(sites, mask.split([site.channels for site in sites]), strict=True))
    pairs = zip(_stage_outputs(model, masks), _stage_outputs(model, {}), strict=True)
    return max(float(masked.dist(plain) / plain.norm().clamp(min=1e-30)) for masked, plain in pairs)


def _stage_outputs(model: Detector, masks: Mapping[NormSite, Tensor]) -> list[Tensor]:
    last_blocks = {block.stage: block.module for block in model.layout.blocks}
    outputs: list[Tensor] = []

    def keep(_: nn.Module, __: Any, output: Tensor) -> None:
        outputs.append(output.clone())  # an activation may overwrite it
        if len(outputs) == len(last_blocks):
            raise _TrunkEnded

    image = pattern(_TRIAL_SIZE)[: 1 if model.input_format == "L" else 3]
    with undisturbed(model), ExitStack() as hooks, suppress(_TrunkEnded):  # the first also undoes the masks
        for site, mask in masks.items():
            site.norm.mask = mask
        for block in last_blocks.values():
            hooks.enter_context(block.register_forward_hook(keep))
        model.detect([{"image": image}], ImageSizes((_TRIAL_SIZE,), (_TRIAL_SIZE,)), torch.float32, False)
    return outputs
