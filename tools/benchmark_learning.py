#!/usr/bin/env python
"""Scores `cd-buffer learn` on later footage over several seeds, and its state where it does not belong.

Run it once for each model and teacher, with one --output. Finished runs are kept, and the table has them all.
"""

import json
import resource
import time
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from pathlib import Path
from statistics import mean
from typing import Any

from cd_buffer_d2 import AdaptivePredictor  # isort: skip  (before PyTorch)
from detectron2.config import CfgNode
from tabulate import tabulate

from cd_buffer_cli import flags
from cd_buffer_cli.configuring import config_from
from cd_buffer_d2.config.limits import MIN_SCORE
from cd_buffer_d2.config.loading import apply_overrides
from cd_buffer_d2.data import Dataset, read_frame
from cd_buffer_d2.learning.boxes import boxes_of
from cd_buffer_d2.learning.job import FRAMES, LearningJob, run_job
from cd_buffer_d2.learning.sampling import sampled_frames
from cd_buffer_d2.learning.scoring import ap50_on, labelled_set
from cd_buffer_d2.learning.teacher import LOWEST_SCORE
from cd_buffer_d2.methods.learnt import LearntState
from cd_buffer_d2.process import reuse_freed_memory
from cd_buffer_d2.scene.appearance import Appearance
from cd_buffer_d2.storage.files import write_json
from cd_buffer_d2.video.inputs import find_clips


def parse(words: list[str] | None) -> Namespace:
    parser = ArgumentParser(description=__doc__)
    flags.add_detector(parser)
    flags.add_classes(parser)
    add = parser.add_argument
    add("--name", required=True, help="of the model, for the table")
    add("--teacher")
    add("--input", required=True, help="the footage to learn from")
    add("--test", required=True, help="later labelled frames of the same camera")
    add("--controls", nargs="*", default=[], help="labelled sets on which the state must do no harm")
    add("--seeds", type=int, nargs="*", default=[0, 1, 2])
    add("--steps", type=flags.positive)
    add("--rivals", nargs="*", default=[], help="methods that get the footage for as long as the first seed")
    add("--clear", help="the rivals' source set")
    add("--output", type=Path, required=True)
    flags.add_overrides(parser)
    return parser.parse_args(words)


def main(words: list[str] | None = None) -> None:
    args = parse(words)
    cfg = config_from(args)
    apply_overrides(cfg, [MIN_SCORE, LOWEST_SCORE, "TTA.TRACK", False])
    teacher = Path(args.teacher).name if args.teacher else "itself"
    seconds = []
    for seed in args.seeds:
        cfg.SEED, path = seed, args.output / f"{args.name}, taught by {teacher}" / f"{seed}.json"
        if not path.exists():
            write_json(path, learnt_row(cfg, args, path.with_suffix("")), indent=2)
        seconds.append(json.loads(path.read_text())["seconds"])
    for method in args.rivals:
        if not (path := args.output / f"{args.name}, {method}" / "0.json").exists():
            write_json(path, rival_row(cfg, args, method, seconds[0]), indent=2)
    print(table(args.output))


def learnt_row(cfg: CfgNode, args: Namespace, folder: Path) -> dict[str, Any]:
    start, shared = time.monotonic(), args.output / "teachers"
    job = LearningJob(
        args.input, str(folder), args.teacher, steps=args.steps, mode="resume", shared_detections=shared
    )
    outcome = run_job(job, cfg.clone)
    seconds, kibibytes = time.monotonic() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    predictor = AdaptivePredictor(cfg, method="none")
    predictor.load(outcome.state)
    conditions, harm = LearntState.load(outcome.state, {}).conditions, {}
    for name in args.controls:
        dataset = scored_set(cfg, name)
        frames = (Appearance.of(read_frame(record)) for record in dataset.records)
        taken = sum(any(frame in each.appearances for each in conditions) for frame in frames)
        # Where the learnt weights take no frame, the source model gives every answer.
        harm[name] = {"taken": taken, "gain": taken and ap50(predictor, dataset) - unadapted(cfg, args, name)}
    scores = {"before": unadapted(cfg, args, args.test), "after": ap50(predictor, scored_set(cfg, args.test))}
    return scores | {"controls": harm, "seconds": seconds, "GB": kibibytes / 2**20, **vars(outcome.verdict)}


def rival_row(cfg: CfgNode, args: Namespace, method: str, seconds: float) -> dict[str, Any]:
    """It adapts over the footage again and again until the time is up, and is then frozen."""
    predictor, start = AdaptivePredictor(cfg, source=args.clear, method=method), time.monotonic()
    while time.monotonic() - start < seconds:
        for _, frame in sampled_frames(find_clips(args.input), FRAMES):
            if frame.image is not None and time.monotonic() - start < seconds:
                predictor(frame.image)
    predictor.freeze()
    after = ap50(predictor, scored_set(cfg, args.test))
    return {"before": unadapted(cfg, args, args.test), "after": after, "controls": {}, "seconds": seconds}


def scored_set(cfg: CfgNode, name: str) -> Dataset:
    return labelled_set(cfg, name, range(len(cfg.MODEL.CLASS_NAMES)))


def ap50(predictor: AdaptivePredictor, dataset: Dataset) -> float:
    return ap50_on(dataset, [boxes_of(predictor(read_frame(record))) for record in dataset.records])


def unadapted(cfg: CfgNode, args: Namespace, name: str) -> float:
    path = args.output / f"{args.name}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if name not in known:
        known[name] = ap50(AdaptivePredictor(cfg, method="none"), scored_set(cfg, name))
        write_json(path, known)
    return known[name]


def table(output: Path) -> str:
    runs, rows = defaultdict(list), []
    for path in sorted(output.glob("*/*.json")):
        runs[path.parent.name].append(json.loads(path.read_text()))
    for name, own in runs.items():
        gains = [run["after"] - run["before"] for run in own]
        harm = min((each["gain"] for run in own for each in run["controls"].values()), default=None)
        costs = [max(run.get(key, 0) for run in own) or None for key in ("seconds", "GB")]
        rows.append([name, len(own), own[0]["before"], mean(gains), min(gains), harm, *costs])
    headers = ["", "Seeds", "Unadapted", "Mean gain", "Worst", "Worst on controls", "Seconds", "Peak GB"]
    return tabulate(rows, headers, "github", floatfmt=".1f")


if __name__ == "__main__":
    reuse_freed_memory()
    main()
