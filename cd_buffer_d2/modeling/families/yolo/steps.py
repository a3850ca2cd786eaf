"""The steps of Ultralytics' `predict` around the network, for its checkpoints and its ONNX exports.

`predict` itself would fuse the BN layers that methods attach to, and choose classes only after each box has
taken its best one.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ....errors import UserError
from ...image_sizes import Size
from ...limits import Limits
from ..library import LibraryModel, in_8_bits
from .masks import have_pixels, masks_in_frame

_TASKS = ("detect", "segment", "pose", "obb")


def check_task(path: Path, task: str, channels: int) -> None:
    if task not in _TASKS:
        raise UserError(f"{path} is for the task '{task}', which gives no boxes. Use {', '.join(_TASKS)}.")
    if channels not in (1, 3):
        raise UserError(f"{path} takes {channels} channels, but frames are grey or RGB. Use such a model.")


class YoloSteps(LibraryModel):
    """A subclass supplies `outputs`.

    Args:
        size: of the letterbox, as one side or as height and width.
        queries: the network is an RT-DETR. It gets stretched frames, and gives boxes in 0 to 1.
        selects: the network chooses its detections itself, so they need no NMS.
    """

    usual_cut = 0.25
    any_size = True  # the network takes a letterbox that is cut down to the frame's shape
    agnostic = False  # NMS lets a box suppress those of other classes too
    every_class = False  # a box comes once for each of its classes, and not for its best alone
    keypoint_shape: Sequence[int] = ()  # their count, and 2 or 3 values for each

    def __init__(
        self,
        names: Any,
        task: str,
        size: Any,
        *,
        stride: int,
        channels: int,
        queries: bool,
        selects: bool,
        threshold: float,
    ) -> None:
        from ultralytics.nn.autobackend import check_class_names
        from ultralytics.utils import DEFAULT_CFG

        super().__init__()
        self.class_names = [name for _, name in sorted(check_class_names(names).items())]
        self.task, self.stride, self.channels = task, max(stride, 32), channels
        self.queries, self.selects = queries, selects or queries
        self.size = self._in_whole_strides(size)
        self.limits = Limits(threshold, None if self.selects else DEFAULT_CFG.iou, DEFAULT_CFG.max_det)

    def outputs(self, batch: Tensor) -> Sequence[Tensor]:
        """For a batch (N, C, H, W) in 0 to 1, the candidates and, for masks, their prototypes (N, P, h, w).

        Candidates are (N, 4 + K + E, anchors) for K classes and E values of the task's own. A network that
        `selects` gives (N, detections, 6 + E), and one with `queries` may give (N, queries, 4 + K).
        """
        raise NotImplementedError

    def resize_to(self, side: int) -> None:
        self.size = self._in_whole_strides(side)

    def forward(self, images: list[Tensor]) -> list[dict[str, Tensor]]:
        batch = self.letterboxed(images)
        candidates, *prototypes = (each.float() for each in self.outputs(batch))
        canvas, *frames = ((each.shape[-2], each.shape[-1]) for each in (batch, *images))
        with torch.autocast(batch.device.type, enabled=False):
            return [
                self._in_frame(rows, [each[index] for each in prototypes], canvas, frames[index])
                for index, rows in enumerate(self._detections(candidates))
            ]

    def letterboxed(self, images: list[Tensor]) -> Tensor:
        from ultralytics.data.augment import LetterBox

        tight = self.any_size and not self.queries and len({image.shape for image in images}) == 1
        letterbox: Any = LetterBox(self.size, auto=tight, scale_fill=self.queries, stride=self.stride)
        frames = [_thick_enough(_interleaved(in_8_bits(image).cpu()), min(self.size)) for image in images]
        if self.channels == 1:
            frames = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY)[..., None] for frame in frames]
        boxed = torch.from_numpy(np.stack([letterbox(image=frame) for frame in frames]))
        return boxed.to(images[0].device).permute(0, 3, 1, 2).float().div_(255)

    def _detections(self, candidates: Tensor) -> list[Tensor]:
        """For each image (N, 6 + E): box, score, label and the task's own values. Boxes are on the canvas."""
        from ultralytics.utils import nms, ops

        limits, count = self.limits, len(self.class_names)
        if self.queries:
            rows = candidates if _are_labelled(candidates) else self._best_pairs(candidates)
            candidates = torch.cat([ops.xywh2xyxy(rows[..., :4]), rows[..., 4:]], 2)
        if self.selects:
            return [rows[rows[:, 4] > (limits.min_score or 0)] for rows in candidates]
        if limits.classes is not None:
            factors = candidates.new_ones(candidates.shape[1], 1)
            factors[4 : 4 + count, 0] = ~limits.dropped(count, candidates.device)
            candidates = candidates * factors
        return nms.non_max_suppression(
            candidates,
            limits.min_score or 0.0,
            limits.max_iou or 0.0,
            max_det=limits.max_count or 0,
            nc=count,
            agnostic=self.agnostic and not self.every_class,
            multi_label=self.every_class,
            rotated=self.task == "obb",
            max_time_img=float("inf"),  # past it the library would give the rest of the batch no detections
        )

    def _best_pairs(self, queries: Tensor) -> Tensor:
        """From (N, Q, 4 + K) to (N, Q, 6): the best pairs of a query and a kept class."""
        count = len(self.class_names)
        scores = queries[..., 4:] * ~self.limits.dropped(count, queries.device)
        scores, pairs = scores.flatten(1).topk(queries.shape[1])
        boxes = queries[..., :4].take_along_dim(pairs[..., None] // count, 1)
        return torch.cat([boxes, scores[..., None], pairs[..., None] % count], 2)

    def _in_frame(self, rows: Tensor, prototypes: list[Tensor], canvas: Size, frame: Size) -> dict[str, Any]:
        from ultralytics.utils import ops

        found: dict[str, Any] = {"scores": rows[:, 4], "labels": rows[:, 5].long()}
        if self.queries:
            found["boxes"] = rows[:, :4] * rows.new_tensor(frame[::-1] * 2)
        elif self.task == "obb":
            extents: Any = ops.scale_boxes(canvas, rows[:, :4].clone(), frame, xywh=True)
            angles = rows[:, 6:]
            corners = ops.xywhr2xyxyxyxy(torch.cat([extents, angles], 1))
            found["boxes"] = torch.cat([corners.amin(1), corners.amax(1)], 1)
            found["rotated_boxes"] = torch.cat([extents, -angles.rad2deg()], 1)  # its angles run clockwise
        else:
            found["boxes"] = ops.scale_boxes(canvas, rows[:, :4].clone(), frame)
        if self.task == "pose":
            points = ops.scale_coords(canvas, rows[:, 6:].unflatten(1, self.keypoint_shape).clone(), frame)
            found["keypoints"] = F.pad(points, (0, 3 - points.shape[2]), value=1.0)
        if self.selects:
            kept = self.limits.passing(found["boxes"], found["scores"], found["labels"])
            rows, found = rows[kept], {key: values[kept] for key, values in found.items()}
        if self.task == "segment":
            logits = torch.tensordot(rows[:, 6:], prototypes[0], 1).detach()
            kept = have_pixels(logits, rows[:, :4], canvas)
            found = {key: values[kept] for key, values in found.items()}
            if not self.boxes_only:
                found["masks"] = masks_in_frame(logits[kept], found["boxes"], frame, canvas)
        return found

    def _in_whole_strides(self, size: Any) -> Any:
        from ultralytics.utils.checks import check_imgsz

        return check_imgsz(size, self.stride, min_dim=2)


def _interleaved(image: Tensor) -> np.ndarray:
    """From (3, H, W) to (H, W, 3). OpenCV does that several times faster than PyTorch."""
    pixels = image.permute(1, 2, 0)
    return pixels.numpy() if pixels.is_contiguous() else cv2.merge(list(image.contiguous().numpy()))


def _thick_enough(frame: np.ndarray, side: int) -> np.ndarray:
    """The letterbox would scale a very thin strip to no rows at all."""
    lacking = np.maximum(-(-max(frame.shape[:2]) // side) - np.array(frame.shape[:2]), 0)
    return np.pad(frame, [(0, lacking[0]), (0, lacking[1]), (0, 0)], "edge") if lacking.any() else frame


def _are_labelled(queries: Tensor) -> bool:
    """Whether rows end in a score and a label. Only the values tell that from two classes' scores."""
    return queries.shape[2] == 6 and torch.equal(queries[..., 5], queries[..., 5].round())
