"""Copies of a user's module, and passes that leave it as it was."""

import copy
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import nn

_CONTAINERS = (dict, OrderedDict, defaultdict, list, deque)  # not their subclasses, which may be read-only
_BOOKKEEPING = vars(nn.Module()).keys() - {"_buffers"}


def independent_copy(module: nn.Module) -> Any:
    memo = computed_tensors(module)
    with torch.no_grad():  # or a scripted module's copy would hang on the original's graph
        twin = copy.deepcopy(module, memo)
    rebind_functions(twin, memo)
    return twin


def computed_tensors(module: nn.Module) -> dict[int, Any]:
    """A memo for a deep copy, which refuses the weights that `weight_norm` or pruning compute."""
    held = (value for layer in module.modules() for value in vars(layer).values())
    return {id(x): x.detach().clone() for x in held if isinstance(x, torch.Tensor) and not x.is_leaf}


def rebind_functions(twin: nn.Module, memo: dict[int, Any]) -> None:
    """A deep copy shares functions, so a lambda hook would go on writing to the original. Mend that."""
    for layer in twin.modules():
        tables: list[dict[Any, Any]] = [vars(layer), layer._forward_pre_hooks, layer._forward_hooks]
        for table in tables:
            for key, value in table.items():
                if callable(value):
                    table[key] = _rebound(value, memo)


def _rebound(value: Any, memo: dict[int, Any]) -> Any:
    """The value, with whatever it knows of the original exchanged for the copy's."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, MethodType | BuiltinMethodType) and id(value.__self__) in memo:
        return getattr(memo[id(value.__self__)], value.__name__)
    if isinstance(value, partial):
        return partial(_rebound(value.func, memo), *value.args, **value.keywords)
    if not isinstance(value, FunctionType):
        return value
    memo[id(value)] = value  # it may refer to itself
    cells = list(value.__closure__ or ())
    for index, cell in enumerate(cells):
        with suppress(ValueError):  # an empty cell
            if (own := _rebound(cell.cell_contents, memo)) is not cell.cell_contents:
                cells[index] = memo.setdefault(id(cell), CellType(own))
    scope = value.__globals__
    moved = {name: memo[id(scope[name])] for name in value.__code__.co_names if id(scope.get(name)) in memo}
    defaults = tuple(_rebound(each, memo) for each in value.__defaults__ or ())
    twin = FunctionType(value.__code__, scope | moved if moved else scope, None, defaults, tuple(cells))
    twin.__kwdefaults__, twin.__dict__ = value.__kwdefaults__, dict(vars(value))
    memo[id(value)] = twin
    memo.setdefault(id(memo), []).append(value)  # alive, as deepcopy keeps them, so that its id stays its own
    return twin


@contextmanager
def undisturbed(module: nn.Module) -> Iterator[None]:
    """For a pass on made-up frames, which a module that counts or remembers frames should not notice."""
    tables = [vars(layer) for layer in module.modules()]
    held = (value for table in tables for name, value in table.items() if name not in _BOOKKEEPING)
    containers: list[Any] = [*tables, *(value for value in held if type(value) in _CONTAINERS)]
    contents = [dict(each) if isinstance(each, dict) else list(each) for each in containers]
    buffers = [(each, each._version, each.clone()) for each in module.buffers() if not each.is_inference()]
    try:
        yield
    finally:
        for each, content in zip(containers, contents, strict=True):
            each.clear()
            (each.update if isinstance(each, dict) else each.extend)(content)
        for buffer, version, values in buffers:
            if buffer._version != version:
                buffer.data = values
