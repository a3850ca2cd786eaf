"""Names the keys that a command is given but does not read.

One config, and often one list of overrides, serves both training and adapting. So a key of the other
command is only named; one that asks for other scores than the run would give is refused.
"""

from collections.abc import Mapping, Sequence

from detectron2.config import CfgNode

from cd_buffer_d2.config.lazy import ANY_MODELS_KEYS
from cd_buffer_d2.config.model import is_module
from cd_buffer_d2.errors import UserError

# By how a key starts, with what to do instead. The first match counts.
_IDLE_IN_ADAPTING = {
    "SOLVER.BASE_LR": "Its rate is TTA.LR.",
    "SOLVER.IMS_PER_BATCH": "Its batch size is TTA.BATCH_SIZE.",
    "SOLVER.MAX_ITER": "Its length follows from the targets and TTA.ROUNDS.",
    "SOLVER.AMP": "Its arithmetic is TTA.PRECISION.",
    "SOLVER.CHECKPOINT_PERIOD": "It saves every TTA.SAVE_PERIOD seconds.",
    "MODEL.BACKBONE.FREEZE_AT": "The stages that it adapts are TTA.STAGES.",
    "TEST.EVAL_PERIOD": "It scores at TTA.CURVE_POINTS points.",
    "DATALOADER.SAMPLER_TRAIN": "Its order follows TTA.SHUFFLE.",
    **dict.fromkeys(
        (
            "SOLVER.",
            "INPUT.CROP.",
            "INPUT.OBJECT_CROP.",
            "INPUT.MIN_SIZE_TRAIN",
            "INPUT.MAX_SIZE_TRAIN",
            "INPUT.RANDOM_FLIP",
            "DATALOADER.ASPECT_RATIO_GROUPING",
            "DATALOADER.FILTER_EMPTY_ANNOTATIONS",
            "DATALOADER.KEEP_FRAMES",
            "DATALOADER.REPEAT_",
            "TEST.PRECISE_BN.",
            "VIS_PERIOD",
        ),
        "Only source training reads that.",
    ),
}


def check_keys_of_adapting(cfg: CfgNode, overridden: Sequence[str]) -> None:
    _name_idle("adapting", overridden, _IDLE_IN_ADAPTING)
    if is_module(cfg):
        idle = [key for key in overridden if key not in ANY_MODELS_KEYS]
        _name_idle("this model", idle, {"MODEL.": "Only Detectron2's models read that."})
    asked = {"TEST.AUG.ENABLED": cfg.TEST.AUG.ENABLED, "TEST.EXPECTED_RESULTS": cfg.TEST.EXPECTED_RESULTS}
    for key in filter(asked.__getitem__, asked):
        mend = "`cd-buffer train --eval-only` reads it."
        if key in overridden:
            raise UserError(f"{key} does not apply to adapting. Leave it out; {mend}")
        _name_idle("adapting", [key], {key: mend})  # any stock file must run unchanged


def check_keys_of_training(cfg: CfgNode, overridden: Sequence[str]) -> None:
    idle = dict.fromkeys(("TTA.", "MODEL.KEPT_CLASSES"), "Only adapting reads that.")
    if cfg.INPUT.OBJECT_CROP.ENABLED:
        sizes = ("INPUT.MIN_SIZE_TRAIN", "INPUT.MAX_SIZE_TRAIN")
        idle |= dict.fromkeys(sizes, "Its images have INPUT.OBJECT_CROP.SIZE.")
    if cfg.MODEL.BACKBONE.NAME == "build_swin_fpn_backbone":
        idle["MODEL.BACKBONE.FREEZE_AT"] = "Only ResNets are frozen."
    _name_idle("this training", [key for key in overridden if key != "TTA.PLUGINS"], idle)


def _name_idle(work: str, keys: Sequence[str], idle: Mapping[str, str]) -> None:
    by_advice: dict[str, list[str]] = {}
    for key in keys:
        if advice := next((advice for start, advice in idle.items() if key.startswith(start)), None):
            by_advice.setdefault(advice, []).append(key)
    for advice, named in by_advice.items():
        print(f"No effect on {work}: {', '.join(named)}. {advice}")
