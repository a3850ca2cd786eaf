"""The weights that training starts from: a whole detector's, or only a backbone's."""

import logging
import re
from typing import Any

from detectron2.config import CfgNode
from detectron2.modeling.backbone.resnet import BottleneckBlock
from torch import nn

from ...errors import UserError
from ..detector import COUNTER
from .classifiers import MSRA, RESNET_NAMES, Convention, convention_of, in_detectron2_names
from .files import with_model_entry
from .loading import StrictCheckpointer, as_override

logger = logging.getLogger(__name__)

# Ends MODEL.WEIGHTS for a classifier that was trained on other input than its library's usual one.
_UNCHECKED = "check_input=False"
_SWIN_STEM = "patch_embed.proj.weight"


class BackboneCheckpointer(StrictCheckpointer):
    """Weights such as ImageNet's may lack the heads, but must be those of this trunk and of this input."""

    options = (*StrictCheckpointer.options, _UNCHECKED)

    def __init__(self, model: nn.Module, cfg: CfgNode) -> None:
        super().__init__(model)
        self.cfg = cfg
        self._convention: Convention | None = None
        trunk = getattr(self.model.backbone, "bottom_up", self.model.backbone)
        self._trunk_name = next(name for name, module in self.model.named_modules() if module is trunk)
        # A deformable convolution's offsets start at zero, and no classifier has them.
        self._kernels = [
            name for name, value in trunk.named_parameters() if value.ndim > 1 and "_offset." not in name
        ]

    def _load_file(self, filename: str) -> dict[str, Any]:
        checkpoint = super()._load_file(filename)
        author = checkpoint.get("__author__")
        if author == "torchvision":  # from Detectron2's converter
            self._convention = Convention()
        elif author == "Caffe2" and re.search(r"\bR-\d+\.pkl$", filename):
            self._convention = MSRA
        tensors, parents = checkpoint["model"], self._trunk_name.split(".")
        # The first kernel's name in the whole model, in its backbone, and in the trunk alone.
        own = [
            ".".join([*parents[cut:], name]) for name in self._kernels[:1] for cut in range(len(parents) + 1)
        ]
        present = (end for end in (*own, *RESNET_NAMES) for name in tensors if f".{name}".endswith(f".{end}"))
        telltale = next(present, None)
        if telltale is None or telltale in own[:1]:
            return checkpoint
        tensors = with_model_entry(tensors, {telltale}, filename)["model"]
        if telltale in RESNET_NAMES:
            tensors = in_detectron2_names(tensors, telltale)
        if telltale in (*RESNET_NAMES, _SWIN_STEM):
            self._convention = convention_of(self._path)
        return {"model": tensors, "matching_heuristics": True}

    def _check(self, report: Any) -> None:
        unfilled = {*report.missing_keys, *(key for key, _, _ in report.incorrect_shapes)}
        if self._convention and _UNCHECKED not in self._path:
            self._check_input(self._convention)
        if lacking := [name for name in self._kernels if f"{self._trunk_name}.{name}" in unfilled]:
            raise self._other_trunk(f"lacks {len(lacking)} of the backbone's weights, such as {lacking[0]}")
        if surplus := self._surplus(report.unexpected_keys):
            raise self._other_trunk(
                f"has {len(surplus)} tensors too many for the backbone, such as {surplus[0]}"
            )
        self._log_incompatible_keys(report)
        if parts := sorted(
            {_part_of(name) for name in unfilled if not name.endswith((COUNTER, "_mean", "_var"))}
        ):
            logger.info(
                "%s has no fitting weights for these, which start afresh: %s", self._path, ", ".join(parts)
            )

    def _surplus(self, unexpected: list[str]) -> list[str]:
        """What a deeper ResNet, or one with other layers, has in the stages that this one has too."""
        stages = {name.partition(".")[0] for name in self._kernels}
        return [
            name
            for name in unexpected
            if name.removeprefix(f"{self._trunk_name}.").partition(".")[0] in stages
            and re.search(r"(^|\.)(stem|res\d)\..*\.(weight|running_mean)$", name)
        ]

    def _check_input(self, convention: Convention) -> None:
        has_bottlenecks = any(isinstance(module, BottleneckBlock) for module in self.model.modules())
        if needed := convention.corrections(self.cfg, has_bottlenecks):
            pairs = " ".join(as_override(key, value) for key, value in needed.items())
            raise UserError(
                f"{self._path} would give nonsense under this config. Set {pairs}, here and wherever the "
                f"detector is used. If the config's values are its own, add ?{_UNCHECKED} to its name."
            )

    def _other_trunk(self, difference: str) -> UserError:
        return UserError(
            f"{self._path} {difference}. Give weights of the architecture that MODEL.BACKBONE and "
            "MODEL.RESNETS describe, or MODEL.WEIGHTS '' to train from scratch."
        )


def _part_of(name: str) -> str:
    """Such as roi_heads.box_predictor. An FPN's levels count as one."""
    return ".".join(name.split(".")[:2]).rstrip("0123456789")
