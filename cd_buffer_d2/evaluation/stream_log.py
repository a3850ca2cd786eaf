"""What a stream has produced so far, and its scoring."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from detectron2.structures import Boxes, Instances
from torch import Tensor

from ..data import Dataset
from .coco import FreshCOCOEvaluator

# By record index: (K, 6) rows of x1, y1, x2, y2, score and class.
Detections = dict[int, Tensor]


@dataclass
class StreamLog:
    detections: Detections = field(default_factory=dict)
    seconds: float = 0.0
    updates: int = 0
    skipped: int = 0
    unreadable: int = 0
    discrepancy: dict[str, float] = field(default_factory=dict)  # by stage, at the first update
    curve: list[dict[str, Any]] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """All but the detections, fit for JSON."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name != "detections"}

    def packed_detections(self) -> dict[str, Tensor]:
        counts = [[index, len(rows)] for index, rows in self.detections.items()]
        return {
            "counts": torch.tensor(counts, dtype=torch.long).view(-1, 2),
            "rows": torch.cat([torch.empty(0, 6), *self.detections.values()]),
        }

    @classmethod
    def restored(cls, packed: dict[str, Tensor], summary: dict[str, Any]) -> "StreamLog":
        indices, counts = packed["counts"].T.tolist()
        rows = packed["rows"].clone().split(counts) if counts else ()
        return cls(dict(zip(indices, rows, strict=True)), **summary)


def to_rows(found: Instances) -> Tensor:
    columns = [found.pred_boxes.tensor, found.scores[:, None], found.pred_classes[:, None]]
    return torch.cat(columns, dim=1).float().cpu()


def from_rows(rows: Tensor, size: tuple[int, int]) -> Instances:
    return Instances(size, pred_boxes=Boxes(rows[:, :4]), scores=rows[:, 4], pred_classes=rows[:, 5].long())


def evaluator_of(dataset: Dataset, detections: Detections, folder: Path | None) -> FreshCOCOEvaluator:
    """An evaluator that has processed these detections."""
    evaluator = FreshCOCOEvaluator(dataset, folder)
    for index, rows in sorted(detections.items()):
        record = dataset.records[index]
        found = from_rows(rows, (record["height"], record["width"]))
        evaluator.process([record], [{"instances": found}])
    return evaluator


def image_ids(dataset: Dataset, indices: Sequence[int], detections: Detections) -> list[Any]:
    """The ids of those records that could be read. The others are not scored."""
    return [dataset.records[index]["image_id"] for index in indices if index in detections]
