"""A frame's detections or labels, as one array."""

import numpy as np
from detectron2.structures import Instances

from ..boxes import ious
from ..modeling.detector import SURE

BOX = np.dtype(
    [
        ("box", "f4", 4),  # XYXY in the frame's pixels
        ("score", "f4"),  # of a label, the score that the student should give it
        ("label", "i8"),
        ("track", "i8"),  # from 1; 0 for a box that is part of none
        ("moves", "?"),
    ]
)
# A box repeats a surer one of its class at this IoU, or with this share of either inside the other. Raising
# them keeps more objects in a crowd, and more boxes around a part, such as a headlamp.
REPEAT_OVERLAP, REPEAT_INSIDE = 0.45, 0.7
SAME_BOX = 0.7  # the IoU at which boxes of two classes are one object


def boxes_of(found: Instances) -> np.ndarray:
    """Without those that have no area or no finite value."""
    boxes = np.zeros(len(found), BOX)
    boxes["box"] = found.pred_boxes.tensor.float().cpu().numpy()
    boxes["score"], boxes["label"] = found.scores.float().cpu().numpy(), found.pred_classes.cpu().numpy()
    sides = boxes["box"][:, 2:] - boxes["box"][:, :2]
    return boxes[(np.isfinite(sides) & (sides > 0)).all(1) & (boxes["score"] > 0)]


def without_repeats(boxes: np.ndarray, parts_too: bool) -> np.ndarray:
    """The surest box of each object, by falling score."""
    boxes = boxes[np.argsort(-boxes["score"], kind="stable")]
    corners, overlaps = boxes["box"], ious(boxes["box"], boxes["box"])
    repeats = overlaps > REPEAT_OVERLAP
    if parts_too:
        inside = ious(corners, corners, inside=True)
        repeats |= np.maximum(inside, inside.T) > REPEAT_INSIDE
    repeats = np.where(boxes["label"][:, None] == boxes["label"], repeats, overlaps > SAME_BOX)
    kept = np.ones(len(boxes), bool)
    for index in range(len(boxes)):
        if kept[index]:
            kept[index + 1 :] &= ~repeats[index, index + 1 :]
    return boxes[kept]


def of_class(boxes: np.ndarray, *labels: int) -> np.ndarray:
    return boxes[np.isin(boxes["label"], labels)]


def sure(labels: np.ndarray) -> np.ndarray:
    return labels[labels["score"] >= SURE]
