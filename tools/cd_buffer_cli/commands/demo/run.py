"""`cd-buffer demo`: the whole job on synthetic streets, with no download."""

import logging
from argparse import Namespace
from itertools import count
from pathlib import Path

from cd_buffer_d2.benchmark.reporting.pictures import comparison_panel
from cd_buffer_d2.config import load_config
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.images import write_image
from cd_buffer_d2.engine.source.trainer import SourceTrainer
from cd_buffer_d2.engine.tta_trainer import TTATrainer
from cd_buffer_d2.prediction.predictor import DEFAULT_METHOD
from cd_buffer_d2.process import record_run, reuse_freed_memory, start_logging
from cd_buffer_d2.storage.files import require_empty
from cd_buffer_d2.storage.results import Row, comparison_table

_CLOSING = """
The data is synthetic, and so is the fog. Pictures: {picture}
For real data, run:

    cd-buffer adapt --config-file my.yaml --weights my.pth --method auto --source CLEAR --target FOGGY"""


def run(args: Namespace) -> None:
    output = _new_folder(args.output)
    weights = output / "source/model_final.pth"
    training = load_config("demo_src", [*args.opts, "DATASETS.TEST", (), "OUTPUT_DIR", weights.parent])
    reuse_freed_memory()

    print("Training a tiny detector on synthetic streets in clear weather.")
    start_logging(training.OUTPUT_DIR, _is_progress)
    record_run(training)
    SourceTrainer(training).train()

    print("\nAdapting it to fog, with no labels.")
    rows: list[Row] = []
    for method, compare in (("cd_buffer", True), (DEFAULT_METHOD, False)):
        files = ["MODEL.WEIGHTS", weights, "TTA.STATS", output / "statistics.safetensors"]
        choice = ["TTA.METHOD", method, "TTA.COMPARE", compare, "OUTPUT_DIR", output / method]
        start_logging(output / method, _is_progress)
        rows += TTATrainer(load_config("demo_fog", [*args.opts, *files, *choice])).train()

    adapted, unadapted = (
        output / "cd_buffer" / row["folder"] / "coco_instances_results.json" for row in rows[:2]
    )
    picture = output / "before_after.jpg"
    write_image(picture, comparison_panel(load_dataset(rows[0]["spec"]), unadapted, adapted))
    print(f"\n{comparison_table(rows)}\n{_CLOSING.format(picture=picture)}")


def _new_folder(chosen: str | None) -> Path:
    if chosen is None:
        folders = (Path("output", "demo" if number == 1 else f"demo-{number}") for number in count(1))
        return next(folder for folder in folders if not folder.exists())
    return require_empty(chosen, "--output")


def _is_progress(record: logging.LogRecord) -> bool:
    return record.name == "detectron2.utils.events"
