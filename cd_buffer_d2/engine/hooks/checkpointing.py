"""Saves a run now and then and on a signal, and restores it for --resume."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

from detectron2.engine import HookBase
from detectron2.utils import comm

from ...config.loading import decisive_settings
from ...data.identity import described
from ...distributed import all_agree, anywhere
from ...errors import UserError
from ...evaluation.stream_log import StreamLog
from ...modeling.model_config import file_digest
from ...process import record_run
from ...storage.formats import RUN_STATE
from ...storage.results import read_results
from ...storage.run_folder import RunFolder
from ...storage.tensor_files import prefixed, under

STATE_FILE = "run_state.safetensors"
ADAPTED_FILE = "state.safetensors"


class AdaptationFolder(RunFolder):
    flag, is_shared = "OUTPUT_DIR", True

    def results(self) -> list[Path]:
        names = ["results.json", "config.yaml", "metrics.json", "buffers.jsonl", ADAPTED_FILE, STATE_FILE]
        if not (self.holds_run() and (self.path / names[0]).exists()):
            return [self.path / name for name in names]
        streams = [row["folder"] for row in read_results(self.path)]
        return [*self.path.glob("events.out.tfevents.*"), *(self.path / name for name in (*streams, *names))]

    def holds_run(self) -> bool:
        return (self.path / STATE_FILE).exists()


class Checkpointing(HookBase):
    def __init__(self, folder: AdaptationFolder) -> None:
        folder.check()
        self.folder, self.path = folder, folder.path / STATE_FILE
        resumes = folder.mode == "resume" and folder.holds_run()
        self._saved = RUN_STATE.load(self.path, folder.afresh) if resumes else None
        # A run that an earlier release began keeps its rules, in the streams still to come too.
        self.rules: dict[str, Any] = self._saved[1]["rules"] if self._saved else {}

    def restore(self) -> None:
        trainer = self.trainer
        if self._saved:
            (tensors, saved), self._saved = self._saved, None
            self.folder.require_same(saved["settings"], self._settings)
            trainer.start_iter, trainer.rows = saved["next_step"], saved["rows"]
            if saved["pipeline"]:
                stream, index = trainer.steps[trainer.start_iter]
                trainer.start_afresh(stream.method)
                trainer.pipeline.load_state(under("pipeline", tensors), saved["pipeline"])
                if index:
                    detections = under("detections", tensors)
                    trainer.log = StreamLog.restored(detections, saved["log"], stream.dataset)
                    trainer.ahead.frames = trainer.pipeline.look_ahead
                    trainer.ahead.load_state(under("waiting", tensors), saved["waiting"], trainer.model.cut)
        # This also lets every process look at the folder before the first one writes to it.
        if not all_agree(trainer.start_iter):
            raise UserError(f"Not every machine sees {self.path}. Put OUTPUT_DIR on a shared disk.")

    @contextmanager
    def writing(self) -> Iterator[None]:
        with (
            self.folder.locked() if comm.is_main_process() else nullcontext(),
            self.folder.saving_on_signal(),
        ):
            if self.trainer.start_iter == 0 and comm.is_main_process():
                self.folder.clear()
                self.save(0)  # before any other file, so that whatever a kill leaves can be resumed
                record_run(self.trainer.cfg)
            self._saved_at = time.monotonic()
            yield

    def after_step(self) -> None:
        trainer, interrupted = self.trainer, anywhere(self.folder.interrupted.is_set())
        stream_ended = trainer.batch_index + 1 == len(trainer.stream.batches)
        is_due = time.monotonic() - self._saved_at >= trainer.cfg.TTA.SAVE_PERIOD
        if stream_ended and trainer.stream.method == trainer.title and comm.is_main_process():
            trainer.pipeline.save(self.folder.path / ADAPTED_FILE)
        if (interrupted or stream_ended or is_due) and comm.is_main_process():
            self.save(trainer.iter + 1)
        if interrupted:
            raise KeyboardInterrupt("The run is saved; add --resume to continue it.")

    def save(self, next_step: int) -> None:
        trainer, tensors = self.trainer, {}
        saved = {"settings": self._settings, "rules": self.rules, "rows": trainer.rows, "pipeline": None}
        if any(index or not stream.fresh for stream, index in trainer.steps[next_step:][:1]):
            state, saved["pipeline"] = trainer.pipeline.state()
            waiting, saved["waiting"] = trainer.ahead.state()
            tensors = prefixed("pipeline", state) | prefixed("waiting", waiting)
            tensors |= prefixed("detections", trainer.log.packed_detections())
        RUN_STATE.save(self.path, tensors, saved | {"next_step": next_step, "log": trainer.log.summary()})
        self._saved_at = time.monotonic()

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """The weights and the images count by their content, so that they may move."""
        trainer = self.trainer
        targets = {stream.spec: stream.dataset for stream in trainer.plan}.values()
        images: dict[str, Any] = {
            "target images": sum(len(stream.dataset.records) for stream in trainer.plan),
            "target files": [described(dataset)["digest"] for dataset in targets],
        }
        if state := trainer.cfg.TTA.STATE:
            images["TTA.STATE"] = file_digest(Path(state))
        return decisive_settings(trainer.cfg) | trainer.pipeline.fingerprint | images
