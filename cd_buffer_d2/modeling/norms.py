"""Makes a backbone's norm layers adaptable. They keep their outputs and their state-dict keys."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .views import View

_STATISTICS = ("running_mean", "running_var")
_CORRECTIONS = ("adapted", "mask", "moments", "recalibration", "matching")


class AdaptableNorm(nn.Module):
    """Gamma and beta are parameters, also where FrozenBN kept them as buffers."""

    kind: ClassVar[str]
    on_tokens: ClassVar[bool] = False  # it normalises each location by itself, as in a transformer
    weight: Tensor
    bias: Tensor

    def __init__(self, original: nn.Module, view: View | None = None) -> None:
        super().__init__()
        self.view = view or View()
        self.frozen = "weight" in dict(original.named_buffers())  # FrozenBN
        self.eps: float = getattr(original, "eps", 1e-5)  # a FrozenBN may have it built in
        self.own_dtype = original.state_dict()["weight"].dtype
        for name, value in original.state_dict().items():
            # Methods measure and train in float32 at least.
            value = value.float() if value.is_floating_point() and value.element_size() < 4 else value
            if name in ("weight", "bias"):
                self.register_parameter(name, nn.Parameter(value, requires_grad=False))
            else:
                self.register_buffer(name, value)
        self.release()

    def take_over(self, original: Any) -> "AdaptableNorm":
        """Make the original itself adaptable. It keeps its hooks and attributes, and its own `forward`."""
        kinds: Any = type(self), type(original)
        original.__class__ = mixed_class(*kinds)
        for name in ("view", "frozen", "eps", "own_dtype", *self.state_dict()):
            setattr(original, name, getattr(self, name))
        original.release()
        return original

    def release(self) -> None:
        """Behave as the original layer again."""
        # A (C,) gamma and beta to use instead of its own.
        self.adapted: tuple[Tensor, Tensor] | None = None
        # (C,) factors of the output. They are folded into gamma and beta, so they cost nothing.
        self.mask: Tensor | None = None
        # Maps the (N, C, H, W) input to the (C,) mean and variance to use instead of BN's stored ones.
        self.moments: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
        # A (C,) gain and offset for the input. BN folds them into its own arithmetic.
        self.recalibration: tuple[Tensor, Tensor] | None = None
        # For a batch of one: a (C,) mean and variance, and (2,) the picture's rows and columns.
        # The input is recalibrated to have these moments there.
        self.matching: tuple[Tensor, Tensor, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is released: what a method has set stays with the original."""
        return super().__getstate__() | dict.fromkeys(_CORRECTIONS)

    @property
    def folded(self) -> bool:
        """Whether the stored statistics are placeholders, as in Caffe2/MSRA checkpoints."""
        return False

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The layer's own code wherever it will do. It would update BN's statistics while training."""
        uncorrected = self.adapted is self.mask is self.moments is self.recalibration is self.matching is None
        if not uncorrected or self.training or torch.is_grad_enabled() or type(self) in _KINDS:
            return self.normalised(*args, *kwargs.values())
        layer = self
        if self.own_dtype.itemsize < 4:
            layer = copy.copy(self)
            layer._parameters = {}
            layer._buffers = self._buffers | {k: v.to(self.own_dtype) for k, v in self.state_dict().items()}
        return super(AdaptableNorm, layer).forward(*args, **kwargs)

    def normalised(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def gain_and_offset(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.matching is None:
            return self.recalibration
        mean, variance, cells = self.matching
        own_mean, own_variance = _moments_of(
            self.view.arranged(x)[:, :, : cells[0], : cells[1]].to(mean.dtype)
        )
        gain = torch.sqrt((variance + self.eps) / (own_variance + self.eps))
        return gain, mean - own_mean * gain

    def gamma_and_beta(self) -> tuple[Tensor, Tensor]:
        gamma, beta = self.adapted or (self.weight, self.bias)
        return (gamma, beta) if self.mask is None else (gamma * self.mask, beta * self.mask)

    def reproduces(self, x: Tensor, output: Any) -> bool:
        """Whether it gives the original's `output` for x."""
        if (
            not isinstance(output, Tensor)
            or not x.dtype == output.dtype == self.own_dtype
            or not self.fits(x)
        ):
            return False
        tolerance = max(1e-4, 4 * torch.finfo(x.dtype).eps) * float(output.abs().max())
        return output.shape == x.shape and torch.allclose(self.normalised(x), output, rtol=0, atol=tolerance)

    def fits(self, x: Tensor) -> bool:
        return type(self.view) is View

    def recalibrated(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        if (recalibration := self.gain_and_offset(x)) is None:
            return x
        gain, offset = recalibration
        return torch.addcmul(offset.view(shape), x, gain.view(shape)).to(x.dtype)


class AdaptableBatchNorm(AdaptableNorm):
    kind = "batch norm"
    running_mean: Tensor
    running_var: Tensor

    @property
    def folded(self) -> bool:
        return bool((self.running_mean == 0).all() and (self.running_var - 1).abs().max() < 1e-3)

    def normalised(self, x: Tensor) -> Tensor:
        weight, bias = self.gamma_and_beta()
        if (recalibration := self.gain_and_offset(x)) is not None:
            gain, offset = recalibration
            mean = (self.running_mean - offset) / gain
            return F.batch_norm(x, mean, self.running_var, weight * gain, bias, eps=self.eps)
        if self.moments is not None:
            # batch_norm has no gradient for its statistics, so the new ones go into gamma and beta.
            mean, variance = self.moments(self.view.to_map(x))
            scale = weight * torch.rsqrt(variance + self.eps)
            bias = bias + (self.running_mean - mean) * scale
            weight = scale * torch.sqrt(self.running_var + self.eps)
        return F.batch_norm(x, self.running_mean, self.running_var, weight, bias, eps=self.eps)


class AdaptableGroupNorm(AdaptableNorm):
    kind = "GroupNorm"

    def __init__(self, original: Any, view: View | None = None) -> None:
        super().__init__(original, view)
        self.num_groups: int = original.num_groups

    def normalised(self, x: Tensor) -> Tensor:
        return F.group_norm(
            self.recalibrated(x, (-1, 1, 1)), self.num_groups, *self.gamma_and_beta(), eps=self.eps
        )


class AdaptableLayerNorm(AdaptableNorm):
    """Over the channels of each location."""

    kind, on_tokens = "LayerNorm", True

    def fits(self, x: Tensor) -> bool:
        return True

    def normalised(self, x: Tensor) -> Tensor:
        axis, shape = (1, (-1, 1, 1)) if type(self.view) is View else (-1, (-1,))
        x = self.recalibrated(x, shape).movedim(axis, -1)
        return F.layer_norm(x, self.weight.shape, *self.gamma_and_beta(), eps=self.eps).movedim(-1, axis)


_KINDS = (AdaptableBatchNorm, AdaptableGroupNorm, AdaptableLayerNorm)
_OUR_NAMES = {*_CORRECTIONS, "view", "frozen", "own_dtype", *vars(AdaptableNorm).keys() - dir(nn.Module)}


@cache
def mixed_class(kind: type, original: type) -> type:
    return type(original.__name__, (kind, original), {"__module__": original.__module__})


def _moments_of(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and biased variance."""
    if not torch.jit.is_tracing():  # several times faster, but it has no counterpart in an export
        return torch.batch_norm_update_stats(x.contiguous(memory_format=torch.channels_last), None, None, 0.0)
    mean = F.adaptive_avg_pool2d(x, 1)
    return mean.flatten(), F.adaptive_avg_pool2d((x - mean) * (x - mean), 1).flatten()


def stand_in_class(layer: nn.Module) -> type[AdaptableNorm] | None:
    """Every library has a FrozenBN and a LayerNorm of its own, so this goes by what a layer holds."""
    vectors = [getattr(layer, name, None) for name in ("weight", "bias")]
    if not all(isinstance(vector, Tensor) and vector.ndim == 1 for vector in vectors):
        return None
    if {"weight", "bias"} != set(layer.state_dict()) - {*_STATISTICS, "num_batches_tracked"}:
        return None
    if "forward" in vars(layer) or any(hasattr(layer, name) for name in _OUR_NAMES if name[0] != "_"):
        return None
    if all(isinstance(getattr(layer, name, None), Tensor) for name in _STATISTICS):
        return AdaptableBatchNorm
    if isinstance(layer, nn.GroupNorm):
        return AdaptableGroupNorm
    return AdaptableLayerNorm if hasattr(layer, "normalized_shape") else None
