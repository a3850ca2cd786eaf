"""The optimizer of source training, and how a saved one continues under the present config."""

from itertools import product
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.solver import build
from torch import Tensor, nn

from ...errors import UserError

ADAMS = {"ADAM": torch.optim.Adam, "ADAMW": torch.optim.AdamW}
_ADAM_BETA_2 = 0.999  # PyTorch's default


def build_optimizer(cfg: CfgNode, model: nn.Module) -> torch.optim.Optimizer:
    solver = cfg.SOLVER
    if solver.OPTIMIZER not in ADAMS:
        return build.build_optimizer(cfg, model)
    groups = build.get_default_optimizer_params(
        model,
        base_lr=solver.BASE_LR,
        weight_decay_norm=solver.WEIGHT_DECAY_NORM,
        bias_lr_factor=solver.BIAS_LR_FACTOR,
        weight_decay_bias=solver.WEIGHT_DECAY_BIAS,
    )
    adam = build.maybe_add_gradient_clipping(cfg, ADAMS[solver.OPTIMIZER])
    betas = (solver.MOMENTUM, _ADAM_BETA_2)
    return adam(groups, lr=solver.BASE_LR, betas=betas, weight_decay=solver.WEIGHT_DECAY, foreach=True)


def build_scheduler(cfg: CfgNode, optimizer: torch.optim.Optimizer) -> Any:
    try:
        return build.build_lr_scheduler(cfg, optimizer)
    except (ValueError, AssertionError, ZeroDivisionError) as error:
        raise UserError(
            f"Detectron2 cannot build the schedule ({error}). Correct SOLVER.LR_SCHEDULER_NAME, or its keys: "
            "SOLVER.STEPS must rise, and SOLVER.BASE_LR_END must not pass SOLVER.BASE_LR."
        ) from error


def with_present_settings(
    saved: dict[str, Any], optimizer: torch.optim.Optimizer, model: nn.Module
) -> dict[str, Any]:
    """An optimizer's state: the `saved` moments, under the rates and decays of `optimizer`."""
    if ("betas" in saved["param_groups"][0]) != ("betas" in optimizer.defaults):
        raise UserError(
            "SOLVER.OPTIMIZER cannot change between SGD and Adam at --resume. Set it back, or start a run "
            "in another OUTPUT_DIR with the checkpoint as MODEL.WEIGHTS."
        )
    present = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    number_of = {parameter: number for number, parameter in enumerate(present)}
    earlier = _saved_order(saved, optimizer, model)
    moments = {number_of[earlier[number]]: state for number, state in saved["state"].items()}
    return optimizer.state_dict() | {"state": moments}


def _saved_order(saved: dict[str, Any], optimizer: torch.optim.Optimizer, model: nn.Module) -> list[Tensor]:
    """A checkpoint only numbers the parameters, group by group, and its groups followed from its settings."""
    sizes = [len(group["params"]) for group in saved["param_groups"]]
    # Each grouping that the keys for norms and biases can give. Only equalities matter.
    others = (
        build.get_default_optimizer_params(
            model, 1.0, weight_decay_norm=norm_decay, bias_lr_factor=bias_factor, weight_decay_bias=bias_decay
        )
        for norm_decay, bias_factor, bias_decay in product((0.0, None), (1.0, 2.0), (None, 0.0, 1.0))
    )
    for groups in (optimizer.param_groups, *others):
        order = [parameter for group in groups for parameter in group["params"]]
        if sizes == [len(group["params"]) for group in groups] and all(
            moment.shape == order[number].shape
            for number, state in saved["state"].items()
            for name, moment in state.items()
            if name != "step" and moment is not None
        ):
            return order
    raise UserError(
        "The checkpoint trained other layers than this config does. Set MODEL.BACKBONE.FREEZE_AT and the "
        "NORM keys back, or start a run in another OUTPUT_DIR with the checkpoint as MODEL.WEIGHTS."
    )
