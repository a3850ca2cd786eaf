"""COCO scoring against ground truth that is written afresh every time."""

import contextlib
import io
import logging
import math
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from detectron2.data import MetadataCatalog
from detectron2.evaluation import COCOEvaluator

from ..data import Dataset, coco_ground_truth
from ..storage.files import write_bytes, write_json
from .matches import COCO_DETECTIONS, match

logger = logging.getLogger("detectron2.evaluation")


class FreshCOCOEvaluator(COCOEvaluator):
    """Scores boxes. Stock COCOEvaluator would reuse an older ground-truth file of the same name.

    The best `max_detections` of each class in each image count, and at least COCO's 100.
    """

    def __init__(
        self,
        dataset: Dataset,
        output_dir: str | Path | None,
        distributed: bool = False,
        max_detections: int = 0,
    ) -> None:
        self.max_detections = max(max_detections, COCO_DETECTIONS)
        self._dataset = dataset
        self._ap50_by_class: dict[str, float] = {}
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
        super().__init__(name, ("bbox",), distributed, name, max_dets_per_image=self.max_detections)
        MetadataCatalog.remove(name)
        self._do_evaluation = dataset.labelled
        boxes = self._coco_api.anns.values()
        self._objects = Counter((box["image_id"], box["category_id"]) for box in boxes if not box["iscrowd"])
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

    def headline(self, results: dict[str, Any]) -> dict[str, Any]:
        """A row's scores: None without objects to find, 0 without detections."""
        if not self._objects:
            return {"AP": None, "AP50": None, "AP50_by_class": {}}
        scores = {key: float(np.nan_to_num(results.get("bbox", {}).get(key, 0))) for key in ("AP", "AP50")}
        return scores | {"AP50_by_class": self._ap50_by_class}

    def _derive_coco_results(self, coco_eval: Any, iou_type: str, class_names: Any = None) -> dict[str, Any]:
        """Detectron2 keeps only each class's AP. As in the mean, a class with no objects is left out."""
        scores = dict.fromkeys({category for _, category in self._objects}, 0.0)
        if coco_eval is not None:
            curves = coco_eval.eval["precision"][0, :, :, 0, -1].T  # (classes, recalls), -1 without objects
            by_id = zip(coco_eval.params.catIds, curves, strict=True)
            scores = {id_: float(100 * curve.mean()) for id_, curve in by_id if curve[0] >= 0}
        classes = zip(self._dataset.category_ids, self._dataset.class_names, strict=True)
        self._ap50_by_class = {name: scores[id_] for id_, name in classes if id_ in scores}
        if (most := max(self._objects.values(), default=0)) > self.max_detections:
            logging.getLogger(__name__).warning(
                f"An image of {self._dataset.name} has {most} objects of one class, and only "
                f"{self.max_detections} detections count. Raise TEST.DETECTIONS_PER_IMAGE."
            )
        return super()._derive_coco_results(coco_eval, iou_type, class_names)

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
        scores = match(self._coco_api.dataset, boxes, (), self.max_detections).ap50(weights).tolist()
        return [None if math.isnan(score) else score for score in scores]
