"""Tent (Wang et al., ICLR 2021): batch statistics, and gamma and beta trained to lower the entropy."""

from collections.abc import Iterator
from typing import ClassVar

from torch import Tensor, nn

from ...distributed import global_mean
from ...modeling import ForwardPass
from ...statistics.box_head import BoxHeadTap
from ..needs import Need, batch_norm, box_head
from ..registry import METHOD_REGISTRY
from .batch_statistics import BatchNormBaseline


@METHOD_REGISTRY.register()
class Tent(BatchNormBaseline):
    name = "tent"
    needs: ClassVar[tuple[Need, ...]] = (batch_norm, box_head)
    defaults = {"LR": 1e-3, "STAGES": ()}
    head_gradients = True

    def setup(self) -> None:
        self.attach_to_trunk()
        self.head = BoxHeadTap(self.model)
        self.hooks += self.head.hooks

    def attach_to_trunk(self) -> None:
        self.use_batch_statistics(self.sites)

    def trainable(self) -> Iterator[nn.Parameter]:
        for site in self.sites:
            yield from site.norm.parameters()

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        """The softmax entropy, averaged over the proposals of all processes."""
        _, logits = self.head.take()
        log_probabilities = logits.log_softmax(1)
        return {"entropy": -global_mean((log_probabilities.exp() * log_probabilities).sum(1))}
