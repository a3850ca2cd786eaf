"""Gives real statistics back to BN layers whose checkpoint folded them into gamma and beta."""

import torch

from ...modeling import Layout
from ...modeling.norms import AdaptableBatchNorm
from ...statistics.channel_probe import ChannelInputs
from ...statistics.probes import Probe, SourceStatistics


def unfolding_probes(layout: Layout) -> list[type[Probe]]:
    """What `unfold` needs: nothing, unless a layer is folded."""
    return [ChannelInputs] if _folded_norms(layout) else []


@torch.no_grad()
def unfold(layout: Layout, source: SourceStatistics) -> None:
    """Store the source's moments in each folded layer, and refit gamma and beta to keep its output."""
    if ChannelInputs.name not in source:  # `unfolding_probes` found nothing folded
        return
    for name, norm in _folded_norms(layout).items():
        mean, variance = (
            source[ChannelInputs.name][f"{name}/{key}"].to(norm.weight) for key in ("mean", "variance")
        )
        scale = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
        norm.bias.add_(scale * (mean - norm.running_mean))
        norm.weight.copy_(scale * torch.sqrt(variance + norm.eps))
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)


def _folded_norms(layout: Layout) -> dict[str, AdaptableBatchNorm]:
    return {
        site.name: site.norm
        for site in layout.norms
        if isinstance(site.norm, AdaptableBatchNorm) and site.norm.folded
    }
