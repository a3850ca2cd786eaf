"""torchvision:NAME, a detector that the library builds, with its published weights or with MODEL.WEIGHTS."""

from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from torchvision import models

from ....config.model import RANDOM_WEIGHTS
from ....errors import UserError, unknown_name
from ...checkpoints.loading import StrictCheckpointer
from ..registry import NAMED_FAMILIES, first_line
from .detector import label_count

PREFIX = "torchvision:"
_UNTRAINED = {"weights": None, "weights_backbone": None}


@NAMED_FAMILIES.register()
def torchvision_name(spec: str, cfg: CfgNode) -> Any:
    if not spec.startswith(PREFIX):
        return None
    name, known = spec.removeprefix(PREFIX).lower(), models.list_models(models.detection)
    if name not in known:
        raise unknown_name("torchvision detector", name, known)
    published = models.get_model_weights(name)["DEFAULT"]
    weights = cfg.MODEL.WEIGHTS  # loaded later, as for every family
    counts = {} if weights in ("", RANDOM_WEIGHTS) else _own_counts(weights, name)
    model = models.get_model(name, **_UNTRAINED, **counts) if weights else _downloaded(name, published)
    if not counts:
        model.class_names = published.meta["categories"]
    return model


def _downloaded(name: str, weights: Any) -> Any:
    try:
        return models.get_model(name, weights=weights)
    except (OSError, RuntimeError, EOFError) as error:
        folder = Path(torch.hub.get_dir(), "checkpoints")
        raise UserError(
            f"torchvision cannot get the weights of {name} ({first_line(error)}). "
            f"Put {weights.url} into {folder}, or give your own with --weights."
        ) from error


class _Reader(StrictCheckpointer):
    def _load_model(self, checkpoint: dict[str, Any]) -> None:
        self.tensors = checkpoint["model"]


def _own_counts(weights: str, name: str) -> dict[str, int]:
    """A checkpoint's numbers of classes and keypoints, where they are not the published model's."""
    with torch.device("meta"):
        outline = models.get_model(name, **_UNTRAINED)
    reader = _Reader(outline)
    reader.load(weights, checkpointables=[])
    counts: dict[str, int] = {}
    for key, own in outline.state_dict().items():
        if key.endswith(".bias") and len(saved := reader.tensors.get(key, own)) != len(own):
            if "cls_score" in key or "classification_head" in key:  # a row for each class and anchor
                counts.setdefault("num_classes", label_count(outline) * len(saved) // len(own))
            elif "kps_score" in key:
                counts["num_keypoints"] = len(saved)
    return counts
