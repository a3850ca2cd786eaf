"""Detects again in a mirrored copy of each frame, at a size that suits its objects better."""

import math

from detectron2.structures import Boxes, Instances
from torch.nn import functional as F

from ..methods.step import OnlineDetector
from ..modeling import Inputs
from ..modeling.detector import original_size
from .boxes import POWER

ZOOM = 1.3
MIDDLE_SIZE = 64  # of an object, in input pixels. Detectors are at their best between small and large ones.


def second_look(arm: OnlineDetector, inputs: Inputs, first: list[Instances]) -> list[Instances]:
    """`first` has the first look's detections. All boxes are those of the frames as they were given."""
    zoomed = []
    for entry, objects in zip(inputs, first, strict=True):
        height, width = original_size(entry)
        large = _are_mostly_larger(objects, MIDDLE_SIZE * height / entry["image"].shape[1])
        zoom = 1 / ZOOM if large else ZOOM
        image = F.interpolate(entry["image"][None].float(), scale_factor=zoom, mode="bicubic")[0]
        if arm.model.input_format != "YUV-BT.601":  # whose colours are signed
            image.clamp_(0, 255)
        zoomed.append(entry | {"image": image, "height": height, "width": width})
    # After the method's corrections, which may differ from left to right.
    with arm.model.on_frames(lambda frames: [frame.flip(2) for frame in frames]):
        found = arm.predict(zoomed)
    for each in found:
        boxes = each.pred_boxes.tensor.clone()
        boxes[:, 0::2] = each.image_size[1] - boxes[:, 0::2].flip(1)
        each.pred_boxes = Boxes(boxes)
    return found


def _are_mostly_larger(objects: Instances, side: float) -> bool:
    """By the geometric mean of their sides, in which doubtful boxes count for little."""
    log_sides = objects.pred_boxes.area().clamp(min=1).log() / 2
    return bool((objects.scores.pow(POWER) * (log_sides - math.log(side))).sum() > 0)
