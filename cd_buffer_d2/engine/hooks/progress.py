"""Shows a run: in the terminal, in metrics.json and in TensorBoard."""

import json
from pathlib import Path

from detectron2.engine import HookBase
from detectron2.utils.events import EventWriter, JSONWriter, TensorboardXWriter
from tqdm import tqdm

from ...files import write_text


class ProgressBar(HookBase):
    def before_train(self) -> None:
        self.bar = tqdm(initial=self.trainer.start_iter, total=self.trainer.max_iter, unit="batch")

    def before_step(self) -> None:
        self.bar.set_description(f"{self.trainer.stream.method} on {self.trainer.stream.name}", refresh=False)

    def after_step(self) -> None:
        self.bar.update()

    def after_train(self) -> None:
        self.bar.close()


class MetricWriting(HookBase):
    """Writes every step's values as they are, unsmoothed."""

    def __init__(self, output_dir: str) -> None:
        self.path = Path(output_dir, "metrics.json")
        self.writers: list[EventWriter] = []

    def before_step(self) -> None:
        start = self.trainer.start_iter
        if self.trainer.iter != start:
            return
        # A killed run wrote steps that it never saved, and perhaps half a line.
        lines = self.path.read_text().splitlines(keepends=True) if self.path.exists() else []
        kept = [line for line in lines if line.endswith("\n") and json.loads(line)["iteration"] < start]
        write_text(self.path, "".join(kept))
        self.writers = [
            JSONWriter(str(self.path)),
            TensorboardXWriter(str(self.path.parent), purge_step=start),
        ]

    def after_step(self) -> None:
        for writer in self.writers:
            writer.write()

    def after_train(self) -> None:
        for writer in self.writers:
            writer.close()
