"""Shows a run: in the terminal, in metrics.json and in TensorBoard."""

import json
import logging
from pathlib import Path
from typing import Any

from detectron2.engine import HookBase
from detectron2.utils.events import TensorboardXWriter
from tqdm import tqdm

from ...methods import METHOD_REGISTRY
from ...methods.cd_buffer import CDBuffer
from ...process import is_coco_table
from ...storage.files import write_text
from ..inspecting import inspect_buffers

logger = logging.getLogger("detectron2.evaluation")


class ProgressBar(HookBase):
    def before_train(self) -> None:
        self.bar = tqdm(initial=self.trainer.start_iter, total=self.trainer.max_iter, unit="batch")

    def before_step(self) -> None:
        self.bar.set_description(f"{self.trainer.stream.method} on {self.trainer.stream.name}", refresh=False)

    def after_step(self) -> None:
        self.bar.update()

    def after_train(self) -> None:
        self.bar.close()


class CocoTables(HookBase, logging.Handler):
    """Keeps the evaluator's tables for after the progress bar, and says in the log whose they are."""

    def __init__(self) -> None:
        logging.Handler.__init__(self)
        self._tables: dict[tuple[bool, str], list[str]] = {}

    def before_train(self) -> None:
        logger.addHandler(self)

    def before_step(self) -> None:
        if self.trainer.batch_index == len(self.trainer.stream.batches) - 1:
            logger.info("Scores of %s", self._title())

    def after_train(self) -> None:
        logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if is_coco_table(record):
            key = self.trainer.stream.method != "none", self._title()
            self._tables.setdefault(key, []).append(record.getMessage())

    def text(self) -> str:
        """The unadapted model's come first, so that the last on the screen are the method's."""
        ordered = sorted(self._tables.items(), key=lambda item: item[0][0])
        return "".join(f"\n{title}. {table}\n" for (_, title), tables in ordered for table in tables)

    def _title(self) -> str:
        stream = self.trainer.stream
        method = "none (unadapted)" if stream.method == "none" else stream.method
        return f"{method} on {stream.name}" + (f", round {stream.round}" if stream.round > 1 else "")


class MetricWriting(HookBase):
    """Writes every step's values as they are, unsmoothed. Detectron2's JSONWriter cannot name a stream."""

    def __init__(self, output_dir: str) -> None:
        self.metrics, self.buffers = Path(output_dir, "metrics.json"), Path(output_dir, "buffers.jsonl")

    def before_train(self) -> None:
        start, tta = self.trainer.start_iter, self.trainer.cfg.TTA
        self.records = tta.RECORD_BUFFERS and issubclass(METHOD_REGISTRY.get(tta.METHOD), CDBuffer)
        for path in (self.metrics, self.buffers)[: 1 + self.records]:
            # A killed run wrote steps that it never saved, and perhaps half a line.
            lines = path.read_text().splitlines(keepends=True) if path.exists() else []
            kept = [line for line in lines if line.endswith("\n") and json.loads(line)["iteration"] < start]
            write_text(path, "".join(kept))
        self.board = TensorboardXWriter(str(self.metrics.parent), purge_step=start)

    def after_step(self) -> None:
        trainer, stream = self.trainer, self.trainer.stream
        place = {"iteration": trainer.iter, "stream": stream.name, "round": stream.round}
        if scalars := {key: x for key, (x, step) in trainer.storage.latest().items() if step == trainer.iter}:
            _append(self.metrics, scalars | place | {"method": stream.method})
        if self.records and stream.method != "none" and not stream.frozen:
            layers = {
                name: {
                    key: x if x is None else x.double().round(decimals=5).tolist() for key, x in layer.items()
                }
                for name, layer in inspect_buffers(trainer).items()
            }
            _append(self.buffers, {"version": 1, **place, "layers": layers})
        self.board.write()

    def after_train(self) -> None:
        if hasattr(self, "board"):  # an earlier hook may have failed to start
            self.board.close()


def _append(path: Path, line: dict[str, Any]) -> None:
    with path.open("a") as file:
        print(json.dumps(line), file=file)
