"""What a config says of its model, without building it."""

from collections.abc import Sequence

from detectron2.config import CfgNode
from detectron2.data import MetadataCatalog

from ..errors import UserError, unknown_name

# The meta-architecture of every model that is not Detectron2's.
MODULE_ARCHITECTURE = "ModuleDetector"
BACKGROUND = "background"
# As MODEL.WEIGHTS, for timing an architecture that one has no checkpoint of.
RANDOM_WEIGHTS = "random"


def is_module(cfg: CfgNode) -> bool:
    return MODULE_ARCHITECTURE == cfg.MODEL.META_ARCHITECTURE


def class_count(cfg: CfgNode) -> int:
    """0 if unknown. A one-stage architecture keeps the count under its own name, as in MODEL.RETINANET."""
    own = cfg.MODEL.get(cfg.MODEL.META_ARCHITECTURE.upper(), {})
    return own.get("NUM_CLASSES", cfg.MODEL.ROI_HEADS.NUM_CLASSES)


def registered_classes(cfg: CfgNode) -> tuple[str, ...]:
    """The classes of DATASETS.TRAIN if they are known without its files, as COCO's are, and fit the model."""
    known = [name for name in cfg.DATASETS.TRAIN if name in MetadataCatalog]
    names = tuple(MetadataCatalog.get(known[0]).get("thing_classes", ())) if known else ()
    return names if len(names) == class_count(cfg) else ()


def with_background(cfg: CfgNode, names: Sequence[str]) -> list[str]:
    """torchvision counts the background as label 0, and lists of names often leave it out."""
    left_out = is_module(cfg) and len(names) == class_count(cfg) - 1
    return [BACKGROUND] * left_out + [str(name) for name in names]


def known_class_names(cfg: CfgNode) -> list[str]:
    """By index. Empty if only a dataset's files could tell."""
    names = cfg.MODEL.CLASS_NAMES or registered_classes(cfg)
    return with_background(cfg, names) if names else []


def class_indices(wanted: Sequence[str | int], names: Sequence[str]) -> list[int]:
    """Of classes that are given by index, or by name in any case."""
    indices = []
    for each in wanted:
        named = [index for index, name in enumerate(names) if name.casefold() == str(each).casefold()]
        if named and (isinstance(each, str) or each >= len(names)):
            indices += named
        elif str(each).isdecimal():
            indices.append(int(each))
        elif names:
            raise unknown_name("class", str(each), names)
        else:
            raise UserError(
                f"The model's classes have no names, so '{each}' cannot be kept. Give its index, "
                "or name all classes in MODEL.CLASS_NAMES."
            )
    return sorted(set(indices))
