"""What a source detector is scored on, and by."""

import math
from typing import Any

from detectron2 import evaluation
from detectron2.config import CfgNode
from detectron2.data import MetadataCatalog
from detectron2.utils import comm

from ...data import Dataset, load_dataset, match_classes
from ...data.configured import class_names
from ...errors import UserError


def in_model_classes(cfg: CfgNode, spec: str) -> Dataset:
    dataset, source = load_dataset(spec), None
    if not cfg.MODEL.CLASS_NAMES and cfg.DATASETS.TRAIN:
        source = dataset if spec == cfg.DATASETS.TRAIN[0] else load_dataset(cfg.DATASETS.TRAIN[0])
    return match_classes(dataset, class_names(cfg, source, [dataset]), cfg.DATASETS.CLASS_MAP)


def check_expected_results(cfg: CfgNode, results: dict[str, Any]) -> None:
    """Detectron2's verify_results would exit without a word on the terminal."""
    for task, metric, expected, tolerance in cfg.TEST.EXPECTED_RESULTS if comm.is_main_process() else ():
        found = results.get(task, {}).get(metric, math.nan)
        if not abs(found - expected) <= tolerance:
            raise UserError(
                f"TEST.EXPECTED_RESULTS asks for {task} {metric} within {tolerance} of {expected}, "
                f"but it is {found:.3f}."
            )


def stock_evaluator(cfg: CfgNode, name: str, folder: str) -> list[evaluation.DatasetEvaluator]:
    """For the labels that only Detectron2 reads, by the dataset's `evaluator_type`."""
    segments, boxes = evaluation.SemSegEvaluator, evaluation.COCOEvaluator
    kinds = {
        "sem_seg": [segments],
        "coco_panoptic_seg": [segments, boxes, evaluation.COCOPanopticEvaluator],
        "lvis": [evaluation.LVISEvaluator],
    }
    usual = evaluation.RotatedCOCOEvaluator if cfg.MODEL.PROPOSAL_GENERATOR.NAME == "RRPN" else boxes
    chosen = kinds.get(MetadataCatalog.get(name).get("evaluator_type"), [usual])
    return [kind(name, output_dir=folder) for kind in chosen]
