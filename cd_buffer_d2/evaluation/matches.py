"""A stream's detections, matched to its objects once, and then scored under any weighting of its images."""

import contextlib
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval, Params

from ..data.dataset import Id

COCO_DETECTIONS = 100  # how many count, of each class in each image
_RECALLS = Params("bbox").recThrs
_VALUES_AT_ONCE = 2_000_000  # weightings x detections


@dataclass(frozen=True)
class Matches:
    """Of N images, the K classes that have objects, and the D detections that no ignore region excuses."""

    objects: np.ndarray  # (K, N) counts
    # (D,) each, class by class and by falling score.
    classes: np.ndarray
    images: np.ndarray
    hits: np.ndarray

    def ap50(self, weights: np.ndarray) -> np.ndarray:
        """COCO's AP50 for each row of (B, N) weights, which tell how often each image counts.

        It is NaN for a row whose images hold no object.
        """
        totals = weights @ self.objects.T.astype(float)  # (B, K)
        sums = np.zeros(len(weights))
        for index, total in enumerate(totals.T):
            own = self.classes == index
            images, hits = self.images[own], self.hits[own]
            step = 1 + _VALUES_AT_ONCE // (1 + len(images))
            for rows in np.split(np.flatnonzero(total), range(step, len(weights), step)):
                sums[rows] += _average_precision(weights[rows][:, images], hits, total[rows])
        scored = np.count_nonzero(totals, axis=1)
        return np.divide(100 * sums, scored, out=np.full(len(weights), np.nan), where=scored > 0)


def match(
    truth: dict[str, Any],
    detections: Sequence[dict[str, Any]],
    left_out: Collection[Id] = (),
    max_detections: int = COCO_DETECTIONS,
) -> Matches:
    """Match with pycocotools at IoU 0.5. The images are numbered in the order of `truth`."""
    numbers = {image["id"]: number for number, image in enumerate(truth["images"])}
    classes = {box["category_id"] for box in truth["annotations"] if not box["iscrowd"]}
    boxes = [dict(box) for box in detections if box["category_id"] in classes]
    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        coco.dataset = truth
        coco.createIndex()
        scorer = COCOeval(coco, coco.loadRes(boxes) if boxes else COCO(), "bbox")
        settings = scorer.params
        settings.imgIds, settings.catIds = [id_ for id_ in numbers if id_ not in left_out], list(classes)
        settings.iouThrs, settings.areaRng = settings.iouThrs[:1], settings.areaRng[:1]
        settings.maxDets = [max_detections]
        scorer.evaluate()

    objects = np.zeros((len(classes), len(numbers)), np.int32)
    rows = [np.empty((4, 0))]
    for result in filter(None, scorer.evalImgs):
        index, image = settings.catIds.index(result["category_id"]), numbers[result["image_id"]]
        objects[index, image] = np.count_nonzero(result["gtIgnore"] == 0)
        columns = np.broadcast_arrays(index, image, result["dtMatches"][0], result["dtScores"])
        rows.append(np.stack(columns)[:, result["dtIgnore"][0] == 0])
    indices, images, partners, scores = np.hstack(rows)
    order = np.lexsort((-scores, indices))  # stable, so that ties fall as in pycocotools
    return Matches(
        objects, indices[order].astype(np.int32), images[order].astype(np.int32), partners[order] > 0
    )


def ap50_of(
    truth: dict[str, Any], detections: Sequence[dict[str, Any]], max_detections: int = COCO_DETECTIONS
) -> float:
    return float(match(truth, detections, (), max_detections).ap50(np.ones((1, len(truth["images"]))))[0])


def _average_precision(counts: np.ndarray, hits: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """One class's AP from (B, D) counts of its detections and (B,) counts of its objects."""
    places = np.flatnonzero(hits)  # precision peaks only at a hit
    found = np.cumsum(counts[:, places], axis=1, dtype=float)
    detected = np.cumsum(counts, axis=1, dtype=np.int32)[:, places]
    precision = np.pad(found / np.maximum(detected, 1), ((0, 0), (0, 1)))  # 0 at a recall never reached
    best_from_here = np.maximum.accumulate(precision[:, ::-1], axis=1)[:, ::-1]
    reached = [np.searchsorted(recall, _RECALLS) for recall in found / totals[:, None]]
    return np.take_along_axis(best_from_here, np.array(reached, int).reshape(-1, len(_RECALLS)), 1).mean(1)
