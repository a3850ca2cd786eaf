"""CD-Buffer's config keys."""

from detectron2.config import CfgNode

from ...config.keys import method_keys
from ...config.loading import check_choice, check_range
from ...statistics.discrepancy import METRICS

KEYS = method_keys("CD_BUFFER")
# The paper's method exactly. Otherwise only channels that the model can spare are off at first, the adapters
# start at zero, and RELATIVE counts.
KEYS.LITERAL = False
# Measure errors in units of each channel's spread, restore contrast, and rest in clear weather.
KEYS.RELATIVE = True
# With RELATIVE and ADDITIVE: the buffer that restores lost contrast at the first norm.
KEYS.CONTRAST = True
# The five columns of the paper's ablation.
KEYS.MASK_LOSS = True
KEYS.NORM_AFFINE = True
KEYS.SUBTRACTIVE = True
KEYS.ADDITIVE = True
KEYS.GRADIENT_SCALING = True
# Add the RoI term (eq. 2) to the discrepancy.
KEYS.OBJECT_DISCREPANCY = True
# "l1", "l2" or "cosine".
KEYS.METRIC = "l1"
# Align the moments of each "location", or of each "channel".
KEYS.MOMENTS = "location"
# Stages whose norm inputs are aligned. Empty: TTA.STAGES.
KEYS.ALIGNED_STAGES = ()
# lambda_reg (eq. 14).
KEYS.MASK_WEIGHT = 0.05
# rho_target (eq. 7). Without LITERAL, the most that may be off.
KEYS.MASKED_SHARE = 0.05
# lambda_S (eq. 8).
KEYS.MASK_TEMPERATURE = 0.05
# r (eq. A.1). 0: no reactivation.
KEYS.REACTIVATION = 0.05
# lambda_A (eq. 10).
KEYS.GATE_TEMPERATURE = 0.1
# k (eq. 11).
KEYS.GATE_SCALE = 10.0
# Norm() in eq. 11: "identity" or "minmax".
KEYS.GATE_NORM = "identity"
# The first value of alpha (eq. 9).
KEYS.ALPHA = 0.01
# ResNet adapters: "full" (eq. 9), or the cheaper "1x1" and "low_rank". None: "1x1" with RELATIVE.
KEYS.ADAPTER = None
# Channels over hidden width, in low-rank and MLP adapters.
KEYS.REDUCTION = 8


def check_options(options: CfgNode) -> None:
    choices = {
        "METRIC": list(METRICS),
        "MOMENTS": ["location", "channel"],
        "GATE_NORM": ["identity", "minmax"],
        "ADAPTER": ["full", "1x1", "low_rank"],
    }
    for key, allowed in choices.items():
        check_choice(
            f"TTA.CD_BUFFER.{key}", options[key] or allowed[0] if key == "ADAPTER" else options[key], allowed
        )
    for key in ("MASKED_SHARE", "REACTIVATION"):
        check_range(f"TTA.CD_BUFFER.{key}", options[key], 0, 1)
    for key, lowest in {"MASK_TEMPERATURE": 1e-6, "GATE_TEMPERATURE": 1e-6, "REDUCTION": 1}.items():
        check_range(f"TTA.CD_BUFFER.{key}", options[key], lowest)


def is_relative(cfg: CfgNode) -> bool:
    return cfg.TTA.CD_BUFFER.RELATIVE and not cfg.TTA.CD_BUFFER.LITERAL
