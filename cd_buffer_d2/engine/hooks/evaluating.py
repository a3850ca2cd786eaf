"""Runs a subclass's own evaluator on a finished stream."""

import json
from typing import Any

from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.evaluation import DatasetEvaluators

from ...data import register_datasets
from ...data.configured import own_share
from ..streams import Stream


def own_evaluation(trainer: Any) -> dict[str, Any]:
    """Its results, fit for JSON. Every process must call it.

    The images are read again, so that the evaluator also sees those from before a resume.
    """
    stream, found = trainer.stream, trainer.log.detections
    folder = trainer.folder.path / stream.folder / "evaluator"
    folder.mkdir(parents=True, exist_ok=True)
    evaluator = trainer.build_evaluator(trainer.cfg, _registered(stream), str(folder))
    evaluator = DatasetEvaluators(evaluator) if isinstance(evaluator, list) else evaluator
    evaluator.reset()
    batches = [[index for index in batch if index in found] for batch in stream.batches]
    for batch, inputs in zip(batches, trainer.read(stream, batches), strict=True):
        if inputs:
            evaluator.process(inputs, [{"instances": found[index]} for index in own_share(batch)])
    text = json.dumps(evaluator.evaluate() or {}, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _registered(stream: Stream) -> str:
    """A name in Detectron2's catalogs whose classes are the model's, as stock evaluators assume."""
    register_datasets([name := stream.spec])
    classes = list(stream.dataset.class_names)
    if MetadataCatalog.get(name).get("thing_classes") != classes:
        name = f"{stream.name}-in-model-classes"
        for catalog in (DatasetCatalog, MetadataCatalog):
            catalog.data.pop(name, None)
        DatasetCatalog.register(name, lambda: stream.dataset.records)
        MetadataCatalog.get(name).set(thing_classes=classes, evaluator_type="coco")
    return name
