"""Ultralytics' checkpoints, such as yolo11n.pt. The library is AGPL-3.0, and is imported only for them."""

from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import nn

from ...errors import UserError
from .library import LibraryModel
from .limits import Limits
from .registry import MODEL_FAMILIES, optional_library


@MODEL_FAMILIES.register()
def ultralytics_checkpoint(path: Path, cfg: CfgNode) -> nn.Module | None:
    if path.suffix != ".pt":
        return None
    library = optional_library("ultralytics", path)
    try:
        yolo = library.YOLO(path.resolve())
    except (TypeError, KeyError, AttributeError, RuntimeError, EOFError) as error:
        raise UserError(
            f"Ultralytics cannot load {path} ({str(error).partition(chr(10))[0]}). For weights of another "
            "kind, give --model FILE.py:FUNCTION or --config-file, with --weights."
        ) from error
    if yolo.task != "detect" or isinstance(yolo, library.RTDETR):
        raise UserError(f"{path} is not a YOLO of the task 'detect'. Wrap it in --model FILE.py:FUNCTION.")
    return Yolo(yolo.model, cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST)


def refuse_library_object(module: nn.Module) -> None:
    """Ultralytics' YOLO(...) is a module too, but putting it in eval mode would start a training run."""
    if any(
        kind.__module__ == "ultralytics.engine.model"
        for part in module.modules()
        for kind in type(part).mro()
    ):
        raise UserError(
            "An Ultralytics YOLO object does not have torchvision's convention. Give its file, "
            "as in --model yolo11n.pt or AdaptivePredictor(load_model_config('yolo11n.pt'))."
        )


class Yolo(LibraryModel):
    """The steps of the library's `predict`, which would fuse the BN layers that methods attach to."""

    def __init__(self, network: Any, threshold: float) -> None:
        from ultralytics.utils import DEFAULT_CFG
        from ultralytics.utils.checks import check_imgsz

        super().__init__()
        self.network: Any = network
        self.class_names = [name for _, name in sorted(network.names.items())]
        self.stride = max(int(network.stride.max()), 32)
        self.size = check_imgsz(network.args["imgsz"], self.stride, min_dim=2)
        self.limits = Limits(threshold, DEFAULT_CFG.iou, DEFAULT_CFG.max_det)

    def forward(self, images: list[Any]) -> list[dict[str, Any]]:
        from ultralytics.data.augment import LetterBox
        from ultralytics.utils import nms, ops

        letterbox = LetterBox(self.size, auto=len({image.shape for image in images}) == 1, stride=self.stride)
        frames = (image.mul(255).round_().byte().permute(1, 2, 0).contiguous().cpu() for image in images)
        boxed = torch.stack([torch.from_numpy(letterbox(image=frame.numpy())) for frame in frames])
        batch: Any = boxed.to(images[0]).permute(0, 3, 1, 2) / 255
        raw, limits, end2end = self.network(batch)[0], self.limits, self.network.end2end
        if limits.classes is not None and not end2end:
            raw = raw.clone()
            raw[:, 4:][:, limits.dropped(len(self.class_names), raw.device)] = 0
        found = nms.non_max_suppression(
            raw,
            limits.min_score or 0.0,
            limits.max_iou or 0.0,
            limits.classes,
            max_det=limits.max_count or 0,
            end2end=end2end,
            max_time_img=float("inf"),  # past it the library would give the rest of the batch no detections
        )
        return [
            {
                "boxes": ops.scale_boxes(batch.shape[2:], rows[:, :4], image.shape[1:]),
                "scores": rows[:, 4],
                "labels": rows[:, 5],
            }
            for rows, image in zip(found, images, strict=True)
        ]
