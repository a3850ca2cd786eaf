"""The loss of the methods that were made for classifiers."""

from torch import Tensor

from ...distributed import global_mean


def mean_entropy(logits: Tensor) -> Tensor:
    """The softmax entropy of logits (M, K + 1), averaged over the proposals of all processes."""
    log_probabilities = logits.log_softmax(1)
    return -global_mean((log_probabilities.exp() * log_probabilities).sum(1))
