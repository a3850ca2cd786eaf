"""A look inside CD-Buffer's buffers."""

from typing import Any

from torch import Tensor

from ..errors import UserError
from ..methods.auto import GuardedMethod
from ..methods.cd_buffer import CDBuffer


def inspect_buffers(runner: Any) -> dict[str, dict[str, Tensor | None]]:
    """By norm layer, copies on the CPU of its "discrepancy", "scores", "mask" and "gate", each (C,).

    The discrepancy is None while the method rests. Only a block's last norm has a gate.

    Args:
        runner: a `TTATrainer`, an `AdaptivePredictor`, or the result of `build_adaptive_model`.
    """
    adapter = runner.pipeline.adapter
    method = getattr(adapter.guard.runs[1] if isinstance(adapter, GuardedMethod) else adapter, "method", None)
    if not isinstance(method, CDBuffer):
        raise UserError(f"{adapter.cfg.TTA.METHOD} has no buffers to inspect. Use TTA.METHOD cd_buffer.")
    return {
        name: {key: x if x is None else x.detach().to("cpu", copy=True) for key, x in layer.items()}
        for name, layer in method.inspect().items()
    }
