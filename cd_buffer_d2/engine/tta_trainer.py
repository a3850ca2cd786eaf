"""The online loop: one step per batch. Scoring, logging and saving are hooks."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from inspect import getattr_static
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from detectron2.engine import HookBase, TrainerBase
from detectron2.utils import comm

from ..config.loading import changed, seed_of
from ..data.configured import batch_loader, own_share, stream_mapper
from ..distributed import gathered
from ..evaluation.coco import FreshCOCOEvaluator
from ..evaluation.stream_log import StreamLog
from ..methods.adapter import Adapter
from ..methods.registry import METHOD_REGISTRY, required_probes
from ..methods.source_statistics import load_source
from ..modeling import Inputs
from ..modeling.building import build_source_model
from ..pipeline import Pipeline
from ..storage.run_folder import Mode
from ..tracking import LookAhead
from .hooks import Checkpointing, MetricWriting, ProgressBar, Scoring
from .hooks.checkpointing import AdaptationFolder
from .source.scoring import in_model_classes
from .starting import load_start, log_departures, with_start
from .streams import Stream, plan_streams

logger = logging.getLogger(__name__)


class TTATrainer(TrainerBase):
    """Adapts TTA.METHOD to DATASETS.TEST and scores it. `TTATrainer(cfg).train()` returns the result rows."""

    def __init__(self, cfg: CfgNode, resume: bool = False, *, overwrite: bool = False) -> None:
        super().__init__()
        mode: Mode = "resume" if resume else "overwrite" if overwrite else "new"
        self.folder = AdaptationFolder(Path(cfg.OUTPUT_DIR), mode)
        self.checkpointing = Checkpointing(self.folder)
        self.cfg = with_start(cfg, self.checkpointing.rules)
        self.folder.protect([cfg.TTA.STATE])
        self.model = build_source_model(self.cfg)
        self.model.keep_to_boxes()  # only they are scored
        needs_source = required_probes(self.cfg, self.model) or not cfg.MODEL.CLASS_NAMES
        source = load_source(cfg) if needs_source else None
        # A learnt state's rows must not pass for the unadapted model's.
        self.title = "learnt" if cfg.TTA.STATE and self.cfg.TTA.METHOD == "none" else self.cfg.TTA.METHOD
        plan = plan_streams(changed(self.cfg, {"TTA.METHOD": self.title}), source)
        self.plan = [replace(stream, frozen=True) for stream in plan] if cfg.TTA.FROZEN else plan
        self.model.expect_classes(len(self.plan[0].dataset.class_names))
        self.steps = [(stream, index) for stream in self.plan for index in range(len(stream.batches))]
        self.pipeline = Pipeline(self.cfg, self.model, source)
        load_start(self.pipeline)
        self.rows: list[dict[str, Any]] = []
        self.log, self.ahead = StreamLog(), LookAhead[int](self.pipeline.look_ahead)
        self._batches: Iterator[Inputs] | None = None
        self.register_hooks(self.build_hooks())
        self.checkpointing.restore()

    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str, output_folder: str | None = None) -> Any:
        """A subclass's scores each stream beside COCO's, and its results go in the row under "evaluator"."""
        return FreshCOCOEvaluator(
            in_model_classes(cfg, dataset_name), output_folder, True, cfg.TEST.DETECTIONS_PER_IMAGE
        )

    def build_hooks(self) -> list[HookBase]:
        reporting = [ProgressBar(), MetricWriting(self.cfg.OUTPUT_DIR)] if comm.is_main_process() else []
        return [Scoring(), *reporting, self.checkpointing]

    def register_hooks(self, hooks: list[HookBase | None]) -> None:
        """Writing and saving stay last, to include the others' work."""
        super().register_hooks(hooks)
        self._hooks.sort(key=lambda hook: isinstance(hook, MetricWriting | Checkpointing))

    def train(self) -> list[dict[str, Any]]:
        log_departures(self.cfg)
        with self.checkpointing.writing():
            super().train(self.start_iter, len(self.steps))
        return self.rows

    @property
    def departures(self) -> list[str] | None:
        return METHOD_REGISTRY.get(self.cfg.TTA.METHOD).departures(self.cfg)

    @property
    def has_own_evaluator(self) -> bool:
        return getattr_static(self, "build_evaluator") is not vars(TTATrainer)["build_evaluator"]

    @property
    def detector(self) -> Adapter:
        return self.pipeline.adapter

    @property
    def stream(self) -> Stream:
        return self.steps[self.iter][0]

    @property
    def batch_index(self) -> int:
        return self.steps[self.iter][1]

    def run_step(self) -> None:
        stream, index = self.steps[self.iter]
        if index == 0:
            if stream.fresh and self.iter > 0:
                self.start_afresh(stream.method)
            self.pipeline.end_tracks()
            self.log, self.ahead = StreamLog(), LookAhead(self.pipeline.look_ahead)
        if index == 0 or self._batches is None:
            self._batches = self.read(stream, stream.batches[index:])

        progress = self.detector.progress
        updates, skipped = progress.updates, progress.skipped
        self.detect_batch(stream.batches[index], next(self._batches), stream.frozen, self.log, self.ahead)
        self.log.updates += progress.updates - updates
        self.log.skipped += progress.skipped - skipped
        if not stream.frozen:
            self._report(self.detector.metrics)
        idle = getattr(self.detector, "optimizer", None) and not progress.updates
        failed = (self.log.skipped and not self.log.updates) or (idle and self.detector.status.corrections)
        if index == len(stream.batches) - 1 and not stream.frozen and stream.method != "none" and failed:
            logger.warning(
                "%s made no update on %s. Check that its loss is finite and has a gradient.",
                stream.method,
                stream.name,
            )

    def start_afresh(self, method: str) -> None:
        if method == self.title:
            self.pipeline.restart()
            load_start(self.pipeline)
        else:  # the unadapted model, for comparison
            self.pipeline.restart({"TTA.METHOD": method, "TTA.TRACK": False})

    def read(self, stream: Stream, batches: list[list[int]]) -> Iterator[Inputs]:
        needs_frames = bool(self.pipeline.follower or self.pipeline.learnt)
        mapper = stream_mapper(self.cfg, seed_of(self.cfg), needs_frames)
        return iter(batch_loader(self.cfg, stream.dataset, batches, mapper))

    def detect_batch(
        self, batch: list[int], inputs: Inputs, frozen: bool, log: StreamLog, ahead: LookAhead[int]
    ) -> None:
        """Run this process's share of a batch, and log every process's detections."""
        readable = {
            i: entry for i, entry in zip(own_share(batch), inputs, strict=True) if "error" not in entry
        }
        start, final = time.perf_counter(), []
        own = self.pipeline([*readable.values()], frozen)
        for index, followed in gathered(zip(readable, own, strict=True)):
            final += ahead.push(index, followed)
        # Those that still wait count as they stand, since the stream may end here.
        log.detections |= {index: each.result().to("cpu") for index, each in (*final, *ahead.so_far())}
        log.seconds += time.perf_counter() - start
        for problem in gathered(entry["error"] for entry in inputs if "error" in entry):
            log.unreadable += 1
            logger.warning("Left out: %s", problem)

    def _report(self, metrics: dict[str, float]) -> None:
        self.storage.put_scalars(**metrics, smoothing_hint=False)
        if not self.log.discrepancy:
            prefix = "discrepancy/"
            self.log.discrepancy = {
                k.removeprefix(prefix): v for k, v in metrics.items() if k.startswith(prefix)
            }
