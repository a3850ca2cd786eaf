"""Detects again in a mirrored copy of each frame, at a size that suits its objects better."""

import math

import torch
from detectron2.structures import Boxes, Instances
from torch.nn import functional as F

from ...modeling import Inputs
from ...modeling.detector import frame_outputs, has_boxes_only, original_size, with_frame_outputs
from ...tracking.sightings import lowered
from ..step import OnlineDetector
from .merit import POWER, same_object, same_place

ZOOM = 1.3  # Raising it finds smaller objects, and its cost grows with the square.
MIDDLE_SIZE = 64  # of an object, in input pixels. Detectors are at their best between small and large ones.


def with_second_look(run: OnlineDetector, inputs: Inputs, first: list[Instances]) -> list[Instances]:
    limits, cut = run.model.limits, run.model.cut
    return [
        fused(one, other, cut, limits.min_score or 0.0, limits.max_count)
        for one, other in zip(first, second_look(run, inputs, first), strict=True)
    ]


def second_look(run: OnlineDetector, inputs: Inputs, first: list[Instances]) -> list[Instances]:
    """`first` has the first look's detections. All boxes are those of the frames as they were given."""
    zoomed = []
    for entry, objects in zip(inputs, first, strict=True):
        height, width = original_size(entry)
        large = _are_mostly_larger(objects, MIDDLE_SIZE * height / entry["image"].shape[1])
        zoom = 1 / ZOOM if large else ZOOM
        image = F.interpolate(entry["image"][None].float(), scale_factor=zoom, mode="bicubic")[0]
        if run.model.input_format != "YUV-BT.601":  # whose colours are signed
            image.clamp_(0, 255)
        zoomed.append(entry | {"image": image, "height": height, "width": width})
    # After the method's corrections, which may differ from left to right.
    with run.model.on_frames(lambda frames: [frame.flip(2) for frame in frames]):
        found = run.predict(zoomed)
    for each in found:
        boxes = each.pred_boxes.tensor.clone()
        boxes[:, 0::2] = each.image_size[1] - boxes[:, 0::2].flip(1)
        each.pred_boxes = Boxes(boxes)
    return found


def fused(
    first: Instances, second: Instances, cut: float = 0.0, lowest: float = 0.0, most: int | None = None
) -> Instances:
    """Every box of `first`, with its class, and above the user's `cut` if it was. Then what `second` adds.

    An object that both find has their mean score, and their boxes averaged by score. Added boxes score at
    least `lowest` and fill up to `most`. They have no masks, so a model with masks keeps to `first`.
    """
    affinity = same_object(first, second) * first.scores[:, None] * second.scores
    best_in_second, best_in_first = (F.pad(each, (1, 0)).argmax(1) - 1 for each in (affinity, affinity.T))
    own = torch.arange(len(first), device=affinity.device)
    own = own[F.pad(best_in_first, (0, 1), value=-1)[best_in_second] == own]  # each the other's best
    theirs = best_in_second[own]

    boxes, totals = first.pred_boxes.tensor.clone(), first.scores.clone()
    totals[own] += second.scores[theirs]
    share = (second.scores[theirs] / totals[own])[:, None]
    boxes[own] = torch.lerp(boxes[own], second.pred_boxes.tensor[theirs], share.to(boxes))
    # A miss halves a faint score, and hardly touches a sure one.
    scores = torch.maximum(totals / 2, lowered(first.scores, (1 + first.scores) / 2, cut))
    found = Instances(first.image_size, **first.get_fields() | {"pred_boxes": Boxes(boxes), "scores": scores})
    if has_boxes_only(first):
        # A mirror turns "left" into "right", so it may not give another class to what was already found.
        is_rival = (same_place(first, second) & ~same_object(first, second)) & (
            first.scores[:, None] > second.scores / 2
        )
        is_added = (~is_rival.any(0) & (second.scores / 2 > lowest)).index_fill_(0, theirs, False)
        added = second[is_added]
        added.scores = added.scores / 2
        room = len(added) if most is None else max(most - len(first), 0)
        found = Instances.cat([found, added[added.scores.argsort(descending=True, stable=True)[:room]]])
    if "panoptic_seg" not in frame_outputs(first):  # whose segments name their objects by index
        found = found[found.scores.argsort(descending=True, stable=True)]
    return with_frame_outputs(found, frame_outputs(first))


def _are_mostly_larger(objects: Instances, side: float) -> bool:
    """By the geometric mean of their sides, in which doubtful boxes count for little."""
    log_sides = objects.pred_boxes.area().clamp(min=1).log() / 2
    return bool((objects.scores.pow(POWER) * (log_sides - math.log(side))).sum() > 0)
