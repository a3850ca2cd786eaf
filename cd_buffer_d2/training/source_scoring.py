"""Scores a source detector on DATASETS.TEST, as Detectron2's train_net.py does."""

import logging
import math
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from detectron2.data import build_detection_test_loader
from detectron2.evaluation import inference_on_dataset, print_csv_format
from detectron2.modeling import GeneralizedRCNNWithTTA
from detectron2.utils import comm
from torch import nn

from ..data import Dataset, load_dataset, match_classes
from ..data.configured import class_names, stream_mapper
from ..errors import UserError
from ..evaluation.coco import FreshCOCOEvaluator
from .source_batches import AllReadable

logger = logging.getLogger(__name__)


def in_model_classes(cfg: CfgNode, spec: str) -> Dataset:
    dataset, source = load_dataset(spec), None
    if not cfg.MODEL.CLASS_NAMES and cfg.DATASETS.TRAIN:
        source = dataset if spec == cfg.DATASETS.TRAIN[0] else load_dataset(cfg.DATASETS.TRAIN[0])
    return match_classes(dataset, class_names(cfg, source, [dataset]), cfg.DATASETS.CLASS_MAP)


def score(cfg: CfgNode, model: nn.Module, final: bool = True) -> dict[str, Any]:
    """By task, and first by dataset if there are several. Only a `final` model gets the slow TEST.AUG."""
    results = {}
    for spec in cfg.DATASETS.TEST:
        dataset = in_model_classes(cfg, spec)
        results[spec] = _score(cfg, model, dataset, "")
        if final and cfg.TEST.AUG.ENABLED:
            logger.info("With TEST.AUG:")
            results[spec] |= _score(cfg, GeneralizedRCNNWithTTA(cfg, model), dataset, "_TTA")
    return next(iter(results.values())) if len(results) == 1 else results


def check_expected_results(cfg: CfgNode, results: dict[str, Any]) -> None:
    """Detectron2's verify_results would exit without a word on the terminal."""
    for task, metric, expected, tolerance in cfg.TEST.EXPECTED_RESULTS if comm.is_main_process() else ():
        found = results.get(task, {}).get(metric, math.nan)
        if not abs(found - expected) <= tolerance:
            raise UserError(
                f"TEST.EXPECTED_RESULTS asks for {task} {metric} within {tolerance} of {expected}, "
                f"but it is {found:.3f}."
            )


def _score(cfg: CfgNode, model: nn.Module, dataset: Dataset, suffix: str) -> dict[str, Any]:
    loader = build_detection_test_loader(
        dataset.records, mapper=stream_mapper(cfg), num_workers=cfg.DATALOADER.NUM_WORKERS
    )
    folder = Path(cfg.OUTPUT_DIR, f"inference{suffix}", dataset.name)
    evaluator = FreshCOCOEvaluator(dataset, folder, distributed=True)
    results = inference_on_dataset(model, AllReadable(loader), evaluator)
    print_csv_format(results)
    return {task + suffix: scores for task, scores in results.items()}
