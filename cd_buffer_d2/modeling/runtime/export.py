"""One call of a network, and its export to ONNX."""

import hashlib
import io
import linecache
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ..copying import undisturbed
from ..norms import AdaptableNorm

_READS = {"__array__", "__bool__", "__float__", "__index__", "__int__", "item", "numpy", "tolist"}


class Call(nn.Module):
    """A function of tensors alone: the arguments', and then those of the corrections of `norms`."""

    def __init__(
        self, network: nn.Module, method: Callable[..., Any], norms: dict[int, AdaptableNorm], arguments: Any
    ) -> None:
        super().__init__()
        self.network, self.method, self.norms, self.training = network, method, norms, False
        corrections = {index: (norm.recalibration, norm.matching) for index, norm in norms.items()}
        self.leaves, self.tree = tree_flatten((arguments, corrections))
        self.inputs = {f"in{index}": x for index, x in enumerate(self.leaves) if isinstance(x, Tensor)}
        self.maps = {name: x for name, x in self.inputs.items() if x.ndim > 2}
        # All that a graph takes for fixed, as text, since a tree has no hash before PyTorch 2.8.
        self.form = repr((self.tree, [x.dtype if isinstance(x, Tensor) else x for x in self.leaves]))

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = iter(tensors)
        leaves = [next(given) if isinstance(x, Tensor) else x for x in self.leaves]
        (args, kwargs), corrections = tree_unflatten(leaves, self.tree)
        for index, norm in self.norms.items():
            norm.recalibration, norm.matching = corrections[index]
        with _Traceable():
            return tuple(tree_leaves(self.method(*args, **kwargs)))

    def rehearse(self, inputs: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """The outputs for made-up inputs, from code that may do what a trace cannot follow."""
        with undisturbed(self.network):
            before, outputs = network_digest(self.network), self(*map(torch.clone, inputs.values()))
            if network_digest(self.network) != before:
                raise ValueError("it keeps something from frame to frame")
        return outputs

    def export(self) -> bytes:
        axes = {
            name: {axis: f"{name}_{axis}" for axis in range(x.ndim) if axis != x.ndim - 3}
            for name, x in self.maps.items()
        }
        file: Any = io.BytesIO()
        with undisturbed(self.network), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of sizes taken for constants, which the checks find out
            for layer in filter(_caches_anchors, self.network.modules()):
                vars(layer)["dynamic"] = True
            example = tuple(map(torch.clone, self.inputs.values()))
            torch.onnx.export(
                self,
                example,
                file,
                input_names=[*self.inputs],
                dynamic_axes=axes,
                opset_version=17,
                dynamo=False,
            )
        return file.getvalue()


class _Traceable(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _READS and not torch.jit.is_tracing():  # in a trace, sizes are tensors too
            raise ValueError(f"it reads a tensor's values in Python, with {name}")
        if name in ("__floordiv__", "floor_divide"):  # exported, it would round `-(-side // 32)` down
            return torch.div(*args, **kwargs or {}, rounding_mode="floor")
        if func is Tensor.softmax and len(args) == 2 and args[1] == 1 and args[0].ndim == 4:
            powers = (args[0] - args[0].amax(1, True)).exp()  # along an inner axis this is four times as fast
            return powers / powers.sum(1, True)
        return func(*args, **kwargs or {})


def network_digest(network: nn.Module) -> str:
    """Of its weights, its settings and its code, as they are now."""
    digest, files = hashlib.sha256(torch.__version__.encode()), {__file__}
    for layer in network.modules():
        forwards: Any = (vars(kind).get("forward") for kind in type(layer).mro())
        files |= {each.__code__.co_filename for each in forwards if hasattr(each, "__code__")}
        settings = [x for x in vars(layer).values() if not (isinstance(x, Tensor) and _caches_anchors(layer))]
        digest.update(type(layer).__qualname__.encode())
        for value in (*settings, *layer._parameters.values(), *layer._buffers.values()):
            if isinstance(value, Tensor):
                digest.update(value.detach().contiguous().view(-1).view(torch.uint8).numpy().data)
            elif isinstance(value, int | float | str):
                digest.update(repr(value).encode())
    digest.update("".join(line for file in sorted(files) for line in linecache.getlines(file)).encode())
    return digest.hexdigest()


def _caches_anchors(layer: nn.Module) -> bool:
    """Ultralytics' heads keep those of the latest size, unless they are `dynamic`."""
    return type(layer).__module__.startswith("ultralytics.") and hasattr(layer, "dynamic")
