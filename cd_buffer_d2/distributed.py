"""Sums over processes. With one process they do nothing.

Every process computes the loss of the whole global batch from such sums, and the parameters'
gradients are then averaged. All processes must therefore make the same calls in the same order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from detectron2.utils import comm
from torch import Tensor


def sum_in_place(*tensors: Tensor) -> None:
    if comm.get_world_size() > 1:
        for tensor in tensors:
            torch.distributed.all_reduce(tensor)


def total(tensor: Tensor) -> Tensor:
    """The sum of `tensor` over all processes, with gradient."""
    return _Total.apply(tensor) if comm.get_world_size() > 1 else tensor


def global_mean(values: Tensor) -> Tensor:
    """The mean over the first axis and all processes, with gradient; zero if there are no rows."""
    return total(values.sum(0)) / total(values.new_full((), len(values))).clamp(min=1)


def average_gradients(gradients: Sequence[Tensor]) -> None:
    if comm.get_world_size() > 1:
        for work in [torch.distributed.all_reduce(gradient, async_op=True) for gradient in gradients]:
            work.wait()
        torch._foreach_div_(list(gradients), comm.get_world_size())


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        tensor = tensor.clone()
        sum_in_place(tensor)
        return tensor

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Total.forward(ctx, gradient)


def one_by_one(work: Callable[[list[Any]], list[Any]], items: list[Any]) -> list[Any]:
    """Work through a batch item by item. Every process takes part in each, so all keep the same state."""
    results = []
    for rank, count in enumerate(comm.all_gather(len(items))):
        for index in range(count):
            results += work([items[index]] if rank == comm.get_rank() else [])
    return results
