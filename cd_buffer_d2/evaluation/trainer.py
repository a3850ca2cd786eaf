"""The online loop: one step per batch. Scoring, logging and saving are hooks."""

import logging
import time
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from detectron2.config import CfgNode
from detectron2.engine import HookBase, TrainerBase
from detectron2.structures import Instances
from detectron2.utils import comm

from ..auto import attach_method
from ..config.loading import seed_of
from ..data.configured import batch_loader, own_share
from ..methods.registry import required_probes, resolve_method
from ..methods.source_statistics import load_source, statistics_for
from ..modeling import Inputs
from ..modeling.building import build_source_model, fingerprint
from .hooks import Checkpointing, MetricWriting, ProgressBar, Scoring
from .stream_log import Detections, StreamLog, to_rows
from .stream_tracking import StreamTracking
from .streams import Stream, plan_streams

logger = logging.getLogger(__name__)


class TTATrainer(TrainerBase):
    """Adapts TTA.METHOD to DATASETS.TEST and scores it. `TTATrainer(cfg).train()` returns the result rows."""

    def __init__(self, cfg: CfgNode, resume: bool = False) -> None:
        super().__init__()
        method, cfg = resolve_method(cfg)
        self.cfg = cfg
        self.checkpointing = Checkpointing(cfg, resume)
        self.model = build_source_model(cfg)
        self.model.keep_to_boxes()  # only they are scored
        probes = required_probes(method, cfg, self.model)
        self.fingerprint = fingerprint(cfg, self.model)
        source = load_source(cfg) if probes or not cfg.MODEL.CLASS_NAMES else None
        plan = plan_streams(cfg, source)
        self.model.expect_classes(len(plan[0].dataset.class_names))
        self.steps = [(stream, index) for stream in plan for index in range(len(stream.batches))]
        self.statistics = statistics_for(cfg, self.model, source)
        self.detector = attach_method(cfg, self.model, self.statistics)
        self.rows: list[dict[str, Any]] = []
        self.log = StreamLog()
        self.tracking: StreamTracking | None = None
        self._batches: Iterator[Inputs] | None = None
        self.register_hooks(self.build_hooks())
        self.checkpointing.restore()

    def build_hooks(self) -> list[HookBase]:
        reporting = [MetricWriting(self.cfg.OUTPUT_DIR), ProgressBar()] if comm.is_main_process() else []
        return [*reporting, Scoring(), self.checkpointing]  # saving comes last, to include the others' work

    def train(self) -> list[dict[str, Any]]:
        super().train(self.start_iter, len(self.steps))
        return self.rows

    @property
    def stream(self) -> Stream:
        return self.steps[self.iter][0]

    @property
    def batch_index(self) -> int:
        return self.steps[self.iter][1]

    def run_step(self) -> None:
        stream, index = self.steps[self.iter]
        if index == 0:
            self.log = StreamLog()
            if stream.fresh and self.iter > 0:
                self.start_afresh(stream.method)
            self.tracking = self.new_tracking()
        if index == 0 or self._batches is None:
            self._batches = self.read(stream, stream.batches[index:])

        progress = self.detector.progress
        updates, skipped = progress.updates, progress.skipped
        detect = self.detector.predict if stream.frozen else self.detector.step
        self.detect_batch(detect, stream.batches[index], next(self._batches), self.log, self.tracking)
        self.log.updates += progress.updates - updates
        self.log.skipped += progress.skipped - skipped
        if progress.updates > updates:
            self._report(self.detector.metrics)
        if index == len(stream.batches) - 1 and self.detector.optimizer is not None and not progress.updates:
            logger.warning(
                "%s made no update on %s. Check that its loss is finite and has a gradient.",
                stream.method,
                stream.name,
            )

    def start_afresh(self, method: str) -> None:
        cfg = self.cfg.clone()
        cfg.defrost()
        if method != cfg.TTA.METHOD:  # the unadapted model, for comparison
            cfg.TTA.METHOD, cfg.TTA.TRACK = method, False
        self.detector.detach()
        self.detector = attach_method(cfg, self.model, self.statistics)

    def read(self, stream: Stream, batches: list[list[int]]) -> Iterator[Inputs]:
        return iter(batch_loader(self.cfg, stream.dataset, batches, seed_of(self.cfg)))

    def new_tracking(self) -> StreamTracking | None:
        return StreamTracking(self.detector) if self.detector.cfg.TTA.TRACK else None

    def detect_batch(
        self,
        detect: Callable[[Inputs], list[Instances]],
        batch: list[int],
        inputs: Inputs,
        log: StreamLog,
        tracking: StreamTracking | None,
    ) -> None:
        """Run `detect` on this process's share of a batch, and log every process's detections."""
        readable = {
            i: entry for i, entry in zip(own_share(batch), inputs, strict=True) if "error" not in entry
        }
        errors = [entry["error"] for entry in inputs if "error" in entry]

        def detections_of_all() -> Detections:
            own = dict(zip(readable, map(to_rows, detect(list(readable.values()))), strict=True))
            return {index: rows for share in comm.all_gather(own) for index, rows in share.items()}

        start = time.perf_counter()
        log.detections |= tracking.followed(readable, detections_of_all) if tracking else detections_of_all()
        log.seconds += time.perf_counter() - start
        for problem in chain(*comm.all_gather(errors)):
            log.unreadable += 1
            logger.warning("Left out: %s", problem)

    def _report(self, metrics: dict[str, float]) -> None:
        self.storage.put_scalars(**metrics, smoothing_hint=False)
        if not self.log.discrepancy:
            prefix = "discrepancy/"
            self.log.discrepancy = {
                k.removeprefix(prefix): v for k, v in metrics.items() if k.startswith(prefix)
            }
