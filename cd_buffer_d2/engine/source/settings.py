"""Refuses by name, before any work, the stock keys that source training cannot honour."""

from detectron2.config import CfgNode

from ...config.bounds import check_sizes
from ...config.loading import check_choice, check_range, config_items
from ...data.loading import is_users
from ...errors import UserError, unknown_name
from ...modeling.precision import has_bfloat16
from .solver import ADAMS

# Each of Detectron2's samplers, with the key that it needs and that Detectron2 does not declare.
_SAMPLERS = {
    "TrainingSampler": None,
    "RepeatFactorTrainingSampler": None,
    "RandomSubsetTrainingSampler": "DATALOADER.RANDOM_SUBSET_RATIO",
    "WeightedTrainingSampler": "DATASETS.TRAIN_REPEAT_FACTOR",
    "WeightedCategoryTrainingSampler": "DATASETS.TRAIN_REPEAT_FACTOR",
}
_CHOICES = {
    "DATALOADER.SAMPLER_TRAIN": list(_SAMPLERS),
    "INPUT.CROP.TYPE": ["relative", "relative_range", "absolute", "absolute_range"],
    "INPUT.MIN_SIZE_TRAIN_SAMPLING": ["choice", "range"],
    "INPUT.RANDOM_FLIP": ["horizontal", "vertical", "none"],
    "SOLVER.CLIP_GRADIENTS.CLIP_TYPE": ["value", "norm"],
    "SOLVER.OPTIMIZER": ["SGD", *ADAMS],
    "SOLVER.WARMUP_METHOD": ["linear", "constant"],
}
_LEAST = {
    "DATALOADER.NUM_WORKERS": 0,
    "SOLVER.BASE_LR": 0,
    "SOLVER.CHECKPOINT_PERIOD": 1,
    "SOLVER.IMS_PER_BATCH": 1,
    "SOLVER.MAX_ITER": 1,
    "SOLVER.REFERENCE_WORLD_SIZE": 0,
    "SOLVER.WEIGHT_DECAY": 0,
    "TEST.PRECISE_BN.NUM_ITER": 1,
}


def has_boxes_only(cfg: CfgNode) -> bool:
    """Otherwise the model needs labels that only Detectron2's own loaders read."""
    model = cfg.MODEL
    segments = model.META_ARCHITECTURE in ("SemanticSegmentor", "PanopticFPN") or model.MASK_ON
    rotated = model.PROPOSAL_GENERATOR.NAME == "RRPN"
    return not (segments or rotated or model.KEYPOINT_ON or model.LOAD_PROPOSALS)


def check_scoring(cfg: CfgNode) -> None:
    if cfg.MODEL.LAZY_CONFIG:
        raise UserError("Lazy configs are trained and scored by Detectron2's lazyconfig_train_net.py.")
    if cfg.TEST.AUG.ENABLED and (cfg.MODEL.META_ARCHITECTURE != "GeneralizedRCNN" or cfg.MODEL.KEYPOINT_ON):
        raise UserError("TEST.AUG.ENABLED takes only a GeneralizedRCNN without keypoints. Turn it off.")
    expected = cfg.TEST.EXPECTED_RESULTS
    if not all(isinstance(entry, list | tuple) and len(entry) == 4 for entry in expected):
        raise UserError("TEST.EXPECTED_RESULTS takes entries like ['bbox', 'AP', 38.5, 0.2].")
    if expected and len(cfg.DATASETS.TEST) != 1:
        raise UserError("TEST.EXPECTED_RESULTS are those of one dataset. Name just one in DATASETS.TEST.")


def check_training(cfg: CfgNode, processes: int) -> None:
    check_scoring(cfg)
    check_sizes(cfg)
    values = dict(config_items(cfg))
    if not cfg.SOLVER.CLIP_GRADIENTS.ENABLED:  # projects leave types of their own there
        values["SOLVER.CLIP_GRADIENTS.CLIP_TYPE"] = "value"
    for key, choices in _CHOICES.items():
        check_choice(key, values[key], choices)
    for key, least in _LEAST.items():
        check_range(key, values[key], least)
    if cfg.SEED >= 2**32:
        raise UserError(f"SEED must be below 2**32; it is {cfg.SEED}.")
    if not has_boxes_only(cfg) and (unread := [name for name in cfg.DATASETS.TRAIN if not is_users(name)]):
        raise UserError(
            f"Only boxes are read from {unread[0]}, and this model needs more, as with MODEL.MASK_ON. "
            "Register the dataset in Detectron2's DatasetCatalog, in a file of TTA.PLUGINS."
        )
    if (needed := _SAMPLERS[cfg.DATALOADER.SAMPLER_TRAIN]) and needed not in values:
        raise UserError(
            f"DATALOADER.SAMPLER_TRAIN {cfg.DATALOADER.SAMPLER_TRAIN} needs {needed} in the config file."
        )
    for spec, _ in cfg.DATASETS.get("TRAIN_REPEAT_FACTOR", ()):
        if spec not in cfg.DATASETS.TRAIN:
            raise unknown_name("dataset in DATASETS.TRAIN_REPEAT_FACTOR", spec, cfg.DATASETS.TRAIN)
    if cfg.INPUT.CROP.ENABLED and cfg.INPUT.OBJECT_CROP.ENABLED:
        raise UserError(
            "INPUT.CROP.ENABLED and INPUT.OBJECT_CROP.ENABLED are two ways to crop. Turn one off."
        )
    if cfg.INPUT.MIN_SIZE_TRAIN_SAMPLING == "range" and len(cfg.INPUT.MIN_SIZE_TRAIN) != 2:
        raise UserError("INPUT.MIN_SIZE_TRAIN_SAMPLING range needs two sizes in INPUT.MIN_SIZE_TRAIN.")
    _check_solver(cfg, processes)
    if cfg.MODEL.DEVICE == "cpu" and processes > 1:
        for key, value in values.items():
            if key.endswith(".NORM") and value in ("SyncBN", "nnSyncBN"):
                raise UserError(f"PyTorch's {value} needs GPUs. On the CPU, set {key} naiveSyncBN.")


def _check_solver(cfg: CfgNode, processes: int) -> None:
    solver = cfg.SOLVER
    if solver.AMP.ENABLED and cfg.MODEL.DEVICE == "cpu" and not has_bfloat16("cpu"):
        raise UserError("This CPU has no bfloat16 instructions to train with. Set SOLVER.AMP.ENABLED False.")
    if not 0 <= solver.MOMENTUM < 1:
        raise UserError(f"SOLVER.MOMENTUM must be at least 0 and below 1; it is {solver.MOMENTUM}.")
    if solver.NESTEROV and (solver.OPTIMIZER != "SGD" or not solver.MOMENTUM):
        raise UserError("SOLVER.NESTEROV needs SOLVER.OPTIMIZER SGD and a SOLVER.MOMENTUM. Turn it off.")
    sharing = solver.REFERENCE_WORLD_SIZE or processes
    if solver.IMS_PER_BATCH % sharing:
        counted_by = (
            "SOLVER.REFERENCE_WORLD_SIZE" if solver.REFERENCE_WORLD_SIZE else "--num-gpus x --num-machines"
        )
        raise UserError(
            f"SOLVER.IMS_PER_BATCH is {solver.IMS_PER_BATCH}, which {sharing} processes ({counted_by}) "
            f"cannot share equally. Make it a multiple of {sharing}."
        )
