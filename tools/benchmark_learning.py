#!/usr/bin/env python
"""Scores the model that `cd-buffer learn` exports, class by class, over several seeds.

It takes that command's flags. Finished runs are kept, and all runs share their teacher's detections.
"""

import resource
import time
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

from cd_buffer_d2.process import reuse_freed_memory  # isort: skip  (before PyTorch)
from detectron2.config import CfgNode
from tabulate import tabulate

from cd_buffer_cli.commands.learn import add_flags
from cd_buffer_cli.configuring import config_from, job_from
from cd_buffer_d2.config.loading import changed
from cd_buffer_d2.data import read_frame
from cd_buffer_d2.data.dataset import objects_of
from cd_buffer_d2.learning.job import LearningJob, run_job
from cd_buffer_d2.learning.scoring import ap50_on, labelled_set
from cd_buffer_d2.learning.teacher import Observer
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.modeling.building import build_source_model


def main(words: list[str] | None = None) -> None:
    add_flags(parser := ArgumentParser(description=__doc__))
    parser.add_argument("--test", nargs="+", required=True, help="later frames of the camera, and any others")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args(words)
    cfg, job = resolved(config_from(args), {"TTA.METHOD": "none"}), job_from(LearningJob, args)
    job, runs = replace(job, mode="resume", shared_detections=Path(job.output, "detections")), []
    for seed in args.seeds:
        start = time.process_time()
        outcome = run_job(replace(job, output=f"{job.output}/{seed}"), changed(cfg, {"SEED": seed}).clone)
        seconds, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"Seed {seed}: {seconds:.0f} core-seconds, {memory / 2**20:.1f} GB. {outcome.verdict}")
        key = "MODEL.WEIGHTS" if outcome.model.endswith(".pth") else "MODEL.SPEC"
        runs.append(ap50s(changed(cfg, {"MODEL.WEIGHTS": "", key: outcome.model}), args.test))
    rows = [[name, old, *(run[name] - old for run in runs)] for name, old in ap50s(cfg, args.test).items()]
    print(tabulate(rows, ["", "Unadapted", *(f"Gain, seed {n}" for n in args.seeds)], "github", ".1f"))


def ap50s(cfg: CfgNode, sets: list[str]) -> dict[str, float]:
    """Of each set, and of each of its classes."""
    observer, scores = Observer(cfg, model := build_source_model(cfg)), {}
    for name in sets:
        dataset = labelled_set(cfg, name, model.limits.classes or model.all_classes)
        found = [observer(read_frame(record)) for record in dataset.records]
        scores[title := Path(name).name] = ap50_on(dataset, found)
        for n in sorted({box["category_id"] for record in dataset.records for box in objects_of(record)}):
            scores[f"{title}, {dataset.class_names[n]}"] = ap50_on(labelled_set(cfg, name, [n]), found)
    return scores


if __name__ == "__main__":
    reuse_freed_memory()
    main()
