"""Scores each stream when it ends. This is the only place that sees target labels."""

from typing import Any

import numpy as np
from detectron2.engine import HookBase
from detectron2.utils import comm

from ...config.loading import seed_of
from ...errors import UserError
from ...evaluation.stream_log import StreamLog, evaluator_of, image_ids
from ...storage.results import write_results
from ...tracking import LookAhead
from ..streams import Stream
from .evaluating import own_evaluation


class Scoring(HookBase):
    def after_step(self) -> None:
        trainer = self.trainer
        stream, step = trainer.stream, trainer.batch_index + 1
        if trainer.cfg.TTA.CURVE_FROZEN and step in self._curve_steps(stream):
            trainer.log.curve.append({"step": step, "AP50": self._frozen_ap50(stream)})
        if step < len(stream.batches):
            return
        if not trainer.log.detections:
            raise UserError(f"No image of {stream.spec} could be read. The causes are listed above.")
        own = {"evaluator": own_evaluation(trainer)} if trainer.has_own_evaluator else {}
        if comm.is_main_process():
            trainer.rows.append(self._row(stream, trainer.log) | own)
            write_results(trainer.cfg.OUTPUT_DIR, trainer.rows)

    def _curve_steps(self, stream: Stream) -> list[int]:
        if stream.frozen or not stream.dataset.labelled:
            return []
        ends = np.linspace(0, len(stream.batches), self.trainer.cfg.TTA.CURVE_POINTS + 1)[1:]
        return sorted({int(end) for end in np.ceil(ends)})

    def _frozen_ap50(self, stream: Stream) -> float | None:
        trainer, pipeline = self.trainer, self.trainer.pipeline
        log, ahead, follower = StreamLog(), LookAhead[int](pipeline.look_ahead), pipeline.follower
        pipeline.end_tracks()
        for batch, inputs in zip(stream.batches, trainer.read(stream, stream.batches), strict=True):
            trainer.detect_batch(batch, inputs, True, log, ahead)
        pipeline.follower = follower
        ids = image_ids(stream.dataset, list(log.detections), log.detections)
        evaluator = evaluator_of(stream.dataset, log.detections, None, trainer.cfg.TEST.DETECTIONS_PER_IMAGE)
        return evaluator.ap50_of([ids])[0]

    def _row(self, stream: Stream, log: StreamLog) -> dict[str, Any]:
        cfg, dataset = self.trainer.cfg, stream.dataset
        folder = cfg.OUTPUT_DIR / stream.folder
        evaluator = evaluator_of(dataset, log.detections, folder, cfg.TEST.DETECTIONS_PER_IMAGE)
        if not cfg.TTA.CURVE_FROZEN and (steps := self._curve_steps(stream)):
            windows = [
                image_ids(dataset, [i for batch in stream.batches[start:end] for i in batch], log.detections)
                for start, end in zip([0, *steps], steps, strict=False)
            ]
            scores = evaluator.ap50_of(windows)
            log.curve = [{"step": step, "AP50": score} for step, score in zip(steps, scores, strict=True)]
        report = evaluator.evaluate(image_ids(dataset, list(log.detections), log.detections))
        origin = {"departures": self.trainer.departures, "state": cfg.TTA.STATE or None}
        is_method = stream.method == self.trainer.title  # and not the unadapted model beside it
        return {
            "method": stream.method,
            "dataset": stream.name,
            "round": stream.round,
            "images": len(log.detections),
            **evaluator.headline(report),
            "max_detections": evaluator.max_detections,
            **log.summary(),
            "spec": stream.spec,
            "folder": stream.folder.as_posix(),
            "seed": seed_of(cfg),
            "predict": "frozen" if stream.frozen else cfg.TTA.PREDICT,
            **{key: value for key, value in origin.items() if is_method and value is not None},
        }
