"""What a config says of its model, without building it."""

from detectron2.config import CfgNode

# The meta-architecture of every model that is not Detectron2's.
MODULE_ARCHITECTURE = "ModuleDetector"


def is_module(cfg: CfgNode) -> bool:
    return MODULE_ARCHITECTURE == cfg.MODEL.META_ARCHITECTURE


def class_count(cfg: CfgNode) -> int:
    """0 if unknown. A one-stage architecture keeps the count under its own name, as in MODEL.RETINANET."""
    own = cfg.MODEL.get(cfg.MODEL.META_ARCHITECTURE.upper(), {})
    return own.get("NUM_CLASSES", cfg.MODEL.ROI_HEADS.NUM_CLASSES)
