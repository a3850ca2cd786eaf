"""ImageNet classifiers of other libraries: their tensors' names, and the input that they were trained on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from detectron2.config import CfgNode

from ...errors import UserError
from .hub import description_of

# By a tensor that tells the library, the steps from its names in a ResNet to Detectron2's.
RESNET_NAMES: dict[str, tuple[tuple[str, Any], ...]] = {
    "layer1.0.bn1.weight": (  # torchvision and timm
        (r"^(conv1|bn1)", r"stem.\1"),
        (r"^layer(\d)", lambda stage: f"res{int(stage[1]) + 1}"),
        (r"bn(\d)", r"conv\1.norm"),
        (r"downsample\.0", "shortcut"),
        (r"downsample\.1", "shortcut.norm"),
    ),
    "embedder.embedder.convolution.weight": (  # Transformers
        (r"^embedder\.embedder", "stem.conv1"),
        (r"^encoder\.stages\.(\d)\.layers", lambda stage: f"res{int(stage[1]) + 2}"),
        (r"layer\.(\d)", lambda layer: f"conv{int(layer[1]) + 1}"),
        (r"\.convolution", ""),
        (r"normalization", "norm"),
    ),
}
# timm's other ResNets, such as resnetblur50, may have these tensors and yet compute something else.
_PLAIN_TIMM_RESNET = r"(wide_)?resne(t|xt)\d+(_2|_\d+x\d+d)?"
# In levels of 255. More lets rounder numbers pass, but at 20 also the means in the other colour order.
_MEAN_TOLERANCE = 5
# As a share. More lets another scale pass, at which the frozen norms no longer fit.
_STD_TOLERANCE = 0.1


@dataclass(frozen=True)
class Convention:
    """What weights take for granted. The defaults are torchvision's."""

    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # of pixels from 0 to 1
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    stride_in_1x1: bool = False
    colours: str = "RGB"

    def corrections(self, cfg: CfgNode, has_bottlenecks: bool) -> dict[str, Any]:
        """The keys of `cfg` that disagree, with the values that they need."""
        needed: dict[str, Any] = {}
        if has_bottlenecks and self.stride_in_1x1 != cfg.MODEL.RESNETS.STRIDE_IN_1X1:
            needed["MODEL.RESNETS.STRIDE_IN_1X1"] = self.stride_in_1x1
        if self.colours != cfg.INPUT.FORMAT:
            needed["INPUT.FORMAT"] = self.colours
        mean, std = 255 * np.array([self.mean, self.std])
        if not np.allclose(cfg.MODEL.PIXEL_MEAN, mean, rtol=0, atol=_MEAN_TOLERANCE):
            needed["MODEL.PIXEL_MEAN"] = mean.round(3).tolist()
        if not np.allclose(cfg.MODEL.PIXEL_STD, std, rtol=_STD_TOLERANCE):
            needed["MODEL.PIXEL_STD"] = std.round(3).tolist()
        return needed


# Of R-50.pkl and R-101.pkl, which Detectron2's own configs start from.
MSRA = Convention((0.406, 0.456, 0.485), (1 / 255,) * 3, stride_in_1x1=True, colours="BGR")


def in_detectron2_names(tensors: Mapping[str, Any], telltale: str) -> dict[str, Any]:
    """A ResNet's trunk, without its classification layer."""
    for old, new in RESNET_NAMES[telltale]:
        tensors = {re.sub(old, new, name): value for name, value in tensors.items()}
    return {name: value for name, value in tensors.items() if re.match(r"(stem|res\d)\.", name)}


def convention_of(weights: str) -> Convention:
    """What a hub's or a folder's model says of itself, and otherwise torchvision's."""
    model, usual = description_of(weights, "config.json"), Convention()
    if "pretrained_cfg" in model:  # timm's
        if "resne" in model["architecture"] and not re.fullmatch(_PLAIN_TIMM_RESNET, model["architecture"]):
            raise _not_plain(weights, f"is a {model['architecture']}")
        stated = model["pretrained_cfg"]
        return Convention(stated.get("mean", usual.mean), stated.get("std", usual.std))
    for key, plain in (("hidden_act", "relu"), ("downsample_in_first_stage", False)):
        if model.get("model_type") == "resnet" and model.get(key, plain) != plain:
            raise _not_plain(weights, f"has {key} {model[key]}")
    stated = description_of(weights, "preprocessor_config.json")
    return Convention(
        stated.get("image_mean", usual.mean),
        stated.get("image_std", usual.std),
        model.get("downsample_in_bottleneck", False),
    )


def _not_plain(weights: str, difference: str) -> UserError:
    return UserError(
        f"MODEL.WEIGHTS: {weights} {difference}, which Detectron2's ResNet cannot compute. "
        "Give a plain ResNet or ResNeXt, such as timm/resnet50.a1_in1k."
    )
