"""Where processes meet. With one process these do nothing.

Every process computes the loss of the whole global batch from sums, and the parameters'
gradients are then averaged. All processes must therefore make the same calls in the same order.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from detectron2.utils import comm
from torch import Tensor

T = TypeVar("T")


def sum_in_place(*tensors: Tensor) -> None:
    if comm.get_world_size() > 1:
        for tensor in tensors:
            torch.distributed.all_reduce(tensor)


def total(tensor: Tensor) -> Tensor:
    """The sum of `tensor` over all processes, for a loss that every process computes alike."""
    if (processes := comm.get_world_size()) == 1:
        return tensor
    sum_in_place(whole := tensor.detach().clone())
    return whole + processes * (tensor - tensor.detach())  # all have the same gradient, so none need be sent


def totals(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """The `total` of each, in one exchange."""
    if comm.get_world_size() == 1:
        return tensors
    parts = total(torch.cat([each.flatten() for each in tensors])).split([each.numel() for each in tensors])
    return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]


def global_mean(values: Tensor) -> Tensor:
    """The mean over the first axis and all processes, with gradient; zero if there are no rows."""
    return total(values.sum(0)) / total(values.new_full((), len(values))).clamp(min=1)


def average_gradients(gradients: Sequence[Tensor]) -> None:
    if comm.get_world_size() > 1:
        for work in [torch.distributed.all_reduce(gradient, async_op=True) for gradient in gradients]:
            work.wait()
        torch._foreach_div_(list(gradients), comm.get_world_size())


def gathered(own: Iterable[T]) -> list[T]:
    """The items of all processes, in the order of their ranks."""
    return [item for share in comm.all_gather(list(own)) for item in share]


def own_place(count: int) -> slice:
    """Where this process's `count` items lie among the `gathered` ones."""
    start = sum(gathered([count])[: comm.get_rank()])
    return slice(start, start + count)


def anywhere(flag: object) -> bool:
    return any(gathered([bool(flag)]))


def all_agree(value: Hashable) -> bool:
    return len(set(gathered([value]))) == 1


def one_by_one(work: Callable[[list[Any]], list[Any]], items: list[Any]) -> list[Any]:
    """Work through a batch item by item. Every process takes part in each, so all keep the same state."""
    results = []
    for rank, count in enumerate(comm.all_gather(len(items))):
        for index in range(count):
            results += work([items[index]] if rank == comm.get_rank() else [])
    return results
