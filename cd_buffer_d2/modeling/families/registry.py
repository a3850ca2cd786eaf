"""From what --model names to something with torchvision's calling convention."""

from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from detectron2.utils.registry import Registry

from ...errors import UserError

# Functions of a path and a config. One returns None if the path is not its kind, and otherwise a module or
# callable with torchvision's calling convention, which may have `class_names`.
MODEL_FAMILIES = Registry("MODEL_FAMILY")
# The same for a name that is no file or folder.
NAMED_FAMILIES = Registry("NAMED_FAMILY")


def load_model(cfg: CfgNode) -> Any:
    """The model of MODEL.SPEC. The family that was registered last is asked first."""
    spec = cfg.MODEL.SPEC
    on_disk = file_of(spec).exists()
    for _, family in reversed(list(MODEL_FAMILIES if on_disk else NAMED_FAMILIES)):
        if (model := family(Path(spec) if on_disk else spec, cfg)) is not None:
            return model
    if not on_disk:
        raise UserError(
            f"--model: there is no file or folder {file_of(spec)}. Nothing is downloaded for you, except "
            "by a name such as facebook/detr-resnet-50 or torchvision:fasterrcnn_resnet50_fpn."
        )
    raise UserError(
        f"--model {spec} is of no known family. Give FILE.py:FUNCTION, an Ultralytics .pt or .onnx file, a "
        "Transformers folder or a Detectron2 config. Bare weights go in --weights; see docs/models.md."
    )


def file_of(spec: str) -> Path:
    """The file or folder in a value of MODEL.SPEC."""
    file, colon, _ = spec.rpartition(".py:")
    return Path(f"{file}.py" if colon else spec)


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
