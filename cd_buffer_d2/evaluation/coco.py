"""COCO scoring against ground truth that is written afresh every time."""

import contextlib
import io
import logging
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from detectron2.data import MetadataCatalog
from detectron2.evaluation import COCOEvaluator

from ..data import Dataset, coco_ground_truth
from ..storage.files import write_bytes, write_json
from .matches import match

logger = logging.getLogger("detectron2.evaluation")


class FreshCOCOEvaluator(COCOEvaluator):
    """Scores boxes. Stock COCOEvaluator would reuse an older ground-truth file of the same name."""

    def __init__(self, dataset: Dataset, output_dir: str | Path | None, distributed: bool = False) -> None:
        self._destination = None if output_dir is None else Path(output_dir)
        self._scratch = tempfile.TemporaryDirectory(prefix="cd_buffer_")
        name = self._scratch.name
        ground_truth = Path(name, "ground_truth.json")
        write_json(ground_truth, coco_ground_truth(dataset))
        MetadataCatalog.get(name).set(
            json_file=str(ground_truth),
            # COCOeval reports the classes in id order, which need not be the model's.
            thing_classes=[n for _, n in sorted(zip(dataset.category_ids, dataset.class_names, strict=True))],
            thing_dataset_id_to_contiguous_id={id_: index for index, id_ in enumerate(dataset.category_ids)},
        )
        super().__init__(name, ("bbox",), distributed, output_dir=name)
        MetadataCatalog.remove(name)
        self._do_evaluation = dataset.labelled
        self.reset()

    def evaluate(self, img_ids: Sequence[Any] | None = None) -> dict[str, Any]:
        """Detectron2's report. Its files reach the output folder only when they are complete."""
        with self._scratch as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
            results = super().evaluate(img_ids)
            if self._destination is not None and self._predictions:
                for file in Path(scratch).iterdir():
                    if self._do_evaluation or file.name != "ground_truth.json":
                        write_bytes(self._destination / file.name, file.read_bytes())
        logger.info(printed.getvalue())
        return results

    def headline(self, results: dict[str, Any]) -> dict[str, float | None]:
        """AP and AP50 from a report: None without objects to find, 0 without detections."""
        if all(box["iscrowd"] for box in self._coco_api.anns.values()):
            return {"AP": None, "AP50": None}
        scores = results.get("bbox", {})
        found = {key: scores.get(key, math.nan) for key in ("AP", "AP50")}
        return {key: 0.0 if math.isnan(value) else value for key, value in found.items()}

    def ap50_of(self, image_groups: Sequence[Sequence[Any]]) -> list[float | None]:
        """AP50 within each group of image ids; None for a group with no objects."""
        ids = {index: id_ for id_, index in self._metadata.thing_dataset_id_to_contiguous_id.items()}
        boxes = [
            box | {"category_id": ids[box["category_id"]]}
            for prediction in self._predictions
            for box in prediction["instances"]
        ]
        images = [image["id"] for image in self._coco_api.dataset["images"]]
        weights = np.array([np.isin(images, group) for group in image_groups])
        scores = match(self._coco_api.dataset, boxes).ap50(weights).tolist()
        return [None if math.isnan(score) else score for score in scores]
