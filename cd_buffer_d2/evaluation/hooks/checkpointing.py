"""Saves a run now and then and at Ctrl-C, and restores it for --resume."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from detectron2.engine import HookBase
from detectron2.utils import comm

from ...config.loading import decisive_settings
from ...errors import UserError
from ...files import remove_partial_files
from ...interrupts import deferred_interrupt
from ...modeling.building import differing_keys
from ...process import record_run
from ...tensor_files import TensorFormat, prefixed, under
from ..stream_log import StreamLog

RUN_STATE = TensorFormat("run state", version=2)
STATE_FILE = "run_state.safetensors"
_EARLIER_RESULTS = ("results.json", "config.yaml", "metrics.json", STATE_FILE)
_LITERAL = "TTA.CD_BUFFER.LITERAL"  # a run whose settings lack it was begun by one of the first two releases


class Checkpointing(HookBase):
    def __init__(self, cfg: CfgNode, resume: bool) -> None:
        self.path = Path(cfg.OUTPUT_DIR, STATE_FILE)
        self.period = cfg.TTA.SAVE_PERIOD
        self._cleanup = ExitStack()
        self._inherited = False
        earlier = [name for name in _EARLIER_RESULTS if Path(cfg.OUTPUT_DIR, name).exists()]
        if earlier and STATE_FILE not in earlier:
            raise UserError(f"{cfg.OUTPUT_DIR} holds another run's {earlier[0]}. Give another OUTPUT_DIR.")
        if earlier and not resume:
            raise UserError(
                f"{cfg.OUTPUT_DIR} holds an earlier run. Add --resume, or give another OUTPUT_DIR."
            )

    def restore(self) -> None:
        trainer = self.trainer
        if self.path.exists():
            tensors, saved = RUN_STATE.load(self.path, "Start again in another OUTPUT_DIR.")
            if keys := differing_keys(saved["settings"], self._settings()):
                raise UserError(
                    f"The run in {self.path.parent} had other {keys}. "
                    "Resume it with its own settings, or give another OUTPUT_DIR."
                )
            trainer.start_iter, trainer.rows = saved["next_step"], saved["rows"]
            if trainer.start_iter and _LITERAL not in saved["settings"]:
                self._go_on_as_begun()
            if saved["detector"] is not None:
                trainer.start_afresh(trainer.steps[trainer.start_iter][0].method)
                trainer.detector.load_state(under("detector", tensors), saved["detector"])
                trainer.log = StreamLog.restored(under("detections", tensors), saved["log"])
                trainer.tracking = trainer.new_tracking()
                if trainer.tracking and "tracks" in saved:  # format version 1 has none
                    trainer.tracking.load_state(under("tracks", tensors), saved["tracks"])
        # This also lets every process look at the folder before the first one writes to it.
        if len(set(comm.all_gather(trainer.start_iter))) > 1:
            raise UserError(f"Not every machine sees {self.path}. Put OUTPUT_DIR on a shared disk.")

    def before_train(self) -> None:
        self.interrupted = self._cleanup.enter_context(deferred_interrupt())
        self._saved_at = time.monotonic()
        if comm.is_main_process():
            remove_partial_files(self.path.parent)
        if self.trainer.start_iter == 0:
            self._save(0)  # before any other file, so that whatever a kill leaves can be resumed
            record_run(self.trainer.cfg)

    def after_step(self) -> None:
        trainer = self.trainer
        interrupted = any(comm.all_gather(self.interrupted.is_set()))
        stream_ended = trainer.batch_index + 1 == len(trainer.stream.batches)
        if interrupted or stream_ended or time.monotonic() - self._saved_at >= self.period:
            self._save(trainer.iter + 1)
        if interrupted:
            raise KeyboardInterrupt("The run is saved; add --resume to continue it.")

    def after_train(self) -> None:
        self._cleanup.close()

    def _go_on_as_begun(self) -> None:
        """With the mask rule and the blocks of the first two releases, in the streams still to come too."""
        trainer, self._inherited = self.trainer, True
        trainer.model.layout = trainer.model.layout.as_stored(formerly=True)
        trainer.cfg = trainer.cfg.clone()
        trainer.cfg.merge_from_list([_LITERAL, True])

    def _save(self, next_step: int) -> None:
        if not comm.is_main_process():
            return
        trainer = self.trainer
        saved = {"settings": self._settings(), "next_step": next_step, "rows": trainer.rows, "detector": None}
        tensors = {}
        if next_step < len(trainer.steps):
            stream, index = trainer.steps[next_step]
            if index > 0 or not stream.fresh:
                state, saved["detector"] = trainer.detector.state()
                tensors = prefixed("detector", state) | prefixed(
                    "detections", trainer.log.packed_detections()
                )
                saved["log"] = trainer.log.summary()
                if trainer.tracking:
                    tracks, saved["tracks"] = trainer.tracking.state()
                    tensors |= prefixed("tracks", tracks)
        RUN_STATE.save(self.path, tensors, saved)
        self._saved_at = time.monotonic()

    def _settings(self) -> dict[str, Any]:
        trainer = self.trainer
        images = sum(len(stream.batches[index]) for stream, index in trainer.steps)
        # The fingerprint puts the weights' hash in place of their path, so that they may move.
        settings = decisive_settings(trainer.cfg) | trainer.fingerprint | {"target images": images}
        return {key: value for key, value in settings.items() if not (self._inherited and key == _LITERAL)}
