"""Decides for each pass whether a graph may stand in for a part of a model, and which."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import nn

from ..canvas import Canvas
from ..norms import AdaptableNorm
from .export import Call, network_digest
from .graph import Graph

logger = logging.getLogger(__name__)
_KEPT_GRAPHS = 10


class Part(NamedTuple):
    """A method of a module that takes and gives tensors, which may be in lists and dicts."""

    network: nn.Module
    method: str = "forward"
    fast: bool = False  # run it in 8 bits


class _Graphs(dict[Any, Graph]):
    """Copies of a model share them. The most recently used is last."""

    warned = False

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Graphs":
        return self

    def give_up(self, reason: str) -> None:
        if not self.warned:
            logger.warning(
                "ONNX Runtime cannot run this model (%s). It runs in PyTorch, more slowly.", reason
            )
        self.warned = True


class Runtime:
    def __init__(self, parts: Sequence[Part], known: bool) -> None:
        """`known`: all of their code is of libraries whose structure we know."""
        self.parts, self.known, self.graphs = parts, known, _Graphs()
        self._digests: dict[Part, tuple[Any, str]] = {}

    @contextmanager
    def standing_in(self, precision: torch.dtype) -> Iterator[torch.dtype]:
        """For the next call of each part, unless the pass needs PyTorch. Yields PyTorch's precision."""
        layers = {part: _layers_of(part.network) for part in self.parts}
        suited = precision == torch.float32 or any(part.fast for part in self.parts)
        if not suited or torch.is_grad_enabled() or any(map(needs_pytorch, chain(*layers.values()))):
            yield precision
            return
        for part in self.parts:
            vars(part.network)[part.method] = partial(self._answer, part, layers[part])
        try:
            yield torch.float32
        finally:
            for part in self.parts:
                vars(part.network).pop(part.method, None)

    def _answer(self, part: Part, layers: list[nn.Module], /, *args: Any, **kwargs: Any) -> Any:
        del vars(part.network)[part.method]
        method = getattr(part.network, part.method)
        slots = (x for each in layers for x in (*each._parameters.values(), *each._buffers.values()))
        weights = [x for x in slots if x is not None]
        if any(x.requires_grad for x in weights):
            return method(*args, **kwargs)
        # Fused optimizers, BN's statistics and writes to `.data` raise no version, but show in the vectors.
        vectors = torch.cat([torch.zeros(1), *(x for x in weights if x.ndim == 1)]).numpy().tobytes()
        stamp = vectors, [(x.data_ptr(), x.is_inference() or x._version) for x in weights]
        if part not in self._digests or self._digests[part][0] != stamp:
            self._digests[part] = stamp, network_digest(part.network)
        norms = {index: each for index, each in enumerate(layers) if isinstance(each, AdaptableNorm)}
        corrected = {index: norm for index, norm in norms.items() if norm.recalibration or norm.matching}
        call, digest = Call(part.network, method, corrected, (args, kwargs)), self._digests[part][1]
        key = digest, call.form, torch.get_num_threads()
        fast = part.fast and not corrected  # a norm that cannot be folded would magnify the rounding
        graph = self.graphs.pop(key, None) or Graph(digest, self.known, fast, self.graphs.give_up)
        self.graphs[key] = graph
        for old in list(self.graphs)[:-_KEPT_GRAPHS]:
            self.graphs.pop(old, None)
        return graph.answer(call, partial(method, *args, **kwargs))


def _layers_of(network: nn.Module) -> list[nn.Module]:
    """As `modules()`, which takes a millisecond to name them all."""
    layers = [network]
    for layer in layers:
        if layer._modules:
            layers += [child for child in layer._modules.values() if child is not None]
    return layers


def needs_pytorch(layer: nn.Module) -> bool:
    if layer.training or layer._forward_hooks or "forward" in vars(layer):
        return True
    if isinstance(layer, AdaptableNorm) and not layer.adapted is layer.mask is layer.moments is None:
        return True
    hooks = layer._forward_pre_hooks.values()
    return bool(hooks) and not all(isinstance(getattr(hook, "__self__", None), Canvas) for hook in hooks)
