"""What a stream has produced so far, and its scoring."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from detectron2.structures import Instances
from torch import Tensor

from ..data import Dataset
from ..modeling.detector import detections_of
from .coco import FreshCOCOEvaluator


@dataclass
class StreamLog:
    detections: dict[int, Instances] = field(default_factory=dict)  # by record index, on the CPU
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
        """Rows of x1, y1, x2, y2, score and class, and how many each record has."""
        found = self.detections
        counts = torch.tensor([[index, len(each)] for index, each in found.items()], dtype=torch.long)
        rows = [torch.column_stack([x.pred_boxes.tensor, x.scores, x.pred_classes]) for x in found.values()]
        return {"counts": counts.view(-1, 2), "rows": torch.cat([torch.empty(0, 6), *rows])}

    @classmethod
    def restored(cls, packed: dict[str, Tensor], summary: dict[str, Any], dataset: Dataset) -> "StreamLog":
        log, (indices, counts) = cls(**summary), packed["counts"].T.tolist()
        for index, rows in zip(indices, packed["rows"].clone().split(counts) if counts else (), strict=True):
            size = dataset.records[index]["height"], dataset.records[index]["width"]
            log.detections[index] = detections_of(size, rows[:, :4], rows[:, 4], rows[:, 5])
        return log


def evaluator_of(
    dataset: Dataset, detections: Mapping[int, Instances], folder: Path | None, max_detections: int = 0
) -> FreshCOCOEvaluator:
    """An evaluator that has processed these detections."""
    evaluator = FreshCOCOEvaluator(dataset, folder, max_detections=max_detections)
    for index in sorted(detections):
        evaluator.process([dataset.records[index]], [{"instances": detections[index]}])
    return evaluator


def image_ids(dataset: Dataset, indices: Sequence[int], detections: Mapping[int, Instances]) -> list[Any]:
    """The ids of those records that could be read. The others are not scored."""
    return [dataset.records[index]["image_id"] for index in indices if index in detections]
