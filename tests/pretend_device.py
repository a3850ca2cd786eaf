"""A stand-in for a GPU: tensors that report another device, hold real values, and do not mix with the CPU's.

The name it borrows is "meta", because autograd needs no driver for that device.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from cd_buffer_d2.config import bounds

DEVICE = torch.device("meta")
# On a GPU these wait for the device: their result, or its shape, depends on values there.
_WAITING = {
    "_local_scalar_dense",
    "equal",
    "allclose",
    "nonzero",
    "masked_select",
    "_unique2",
    "nms",
    "bincount",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the pretended device is used outside `pretend_device`.")


class _Operators(TorchDispatchMode):
    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        values = [x for value in (*args, *kwargs.values()) for x in (value if _is_list(value) else [value])]
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        there, asked = any(isinstance(x, OnDevice) for x in tensors), kwargs.get("device")
        assert not any(x.is_meta and type(x) is torch.Tensor for x in tensors), (
            f"{name}: a tensor has no values"
        )
        if not there and asked != DEVICE:
            return func(*args, **kwargs)
        if there and name != "copy_":
            _refuse_mixing(name, [args[0], *args[2:3]] if name in _INDEXING else tensors, args)
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} draws on the device from a CPU's generator.")
        stays = isinstance(args[0], OnDevice) if name == "copy_" else asked in (None, DEVICE)
        masked = name == "index" and any(isinstance(x, OnDevice) and x.dtype == torch.bool for x in args[1])
        if name in _WAITING or masked or (not stays and name in ("_to_copy", "copy_")):
            self.reads[name] += 1
        plain = {key: _held(value) for key, value in kwargs.items()} | ({"device": "cpu"} if asked else {})
        output = func(*_held(args), **plain)
        if not stays:
            return output
        output = _placed(output)
        shares_memory = func.is_view or func._schema.is_mutable
        return return_and_correct_aliasing(func, args, kwargs, output) if there and shares_memory else output


def _is_list(value):
    return type(value) in (list, tuple)


def _held(value):
    return type(value)(map(_held, value)) if _is_list(value) else getattr(value, "held", value)


def _placed(value):
    if _is_list(value):
        return type(value)(map(_placed, value))
    return OnDevice(value) if isinstance(value, torch.Tensor) else value


def _refuse_mixing(name, operands, args):
    """As CUDA does. It takes single numbers from the CPU, and indices."""
    strays = [x for x in operands if isinstance(x, torch.Tensor) and not isinstance(x, OnDevice)]
    if any(x.ndim or (name.endswith("_") and x is args[0]) for x in strays):
        raise RuntimeError(f"{name} mixes the device's tensors with one {tuple(strays[0].shape)} on the CPU.")


class _PythonValues(TorchFunctionMode):
    """PyTorch would drop Python's values on their way to "meta", so they go through the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        there = bool(args) and isinstance(args[0], OnDevice)
        if func is torch.Tensor.new_tensor and there:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and not there and str(kwargs.get("device")) == "meta":
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func is torch.Tensor.tolist and there:
            return args[0].cpu().tolist()
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and there:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.tensor(x, dtype=None if x else torch.long) if isinstance(x, list) else x for x in index
            )
            values = [x if torch.is_tensor(x) else torch.tensor(x, dtype=args[0].dtype) for x in args[2:]]
            args = args[0], index, *values
        return func(*args, **kwargs)


def _as_on_the_cpu(function):
    """Autocast knows no "meta"."""

    def call(device_type="cuda", *args, **kwargs):
        return function("cpu" if device_type == DEVICE.type else device_type, *args, **kwargs)

    return call


@contextmanager
def pretend_device():
    """Gives the count of reads from the device, by operator."""
    reads = Counter()
    autocast = {name: _as_on_the_cpu(getattr(torch, name)) for name in ("autocast", "is_autocast_enabled")}
    with (
        patch.object(bounds, "DEVICE_TYPES", ["cpu", DEVICE.type]),
        patch.multiple(torch, **autocast),
        _PythonValues(),
        _Operators(reads),
    ):
        yield reads
