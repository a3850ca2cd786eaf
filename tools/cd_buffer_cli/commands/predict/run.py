"""`cd-buffer predict`: detect objects in footage, adapting frame by frame."""

import hashlib
import json
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.config.loading import decisive_settings
from cd_buffer_d2.data.configured import class_names
from cd_buffer_d2.errors import UserError, unknown_name
from cd_buffer_d2.interrupts import deferred_interrupt
from cd_buffer_d2.prediction.watching import INTERRUPTED, Models, Watch
from cd_buffer_d2.process import reuse_freed_memory, start_logging
from cd_buffer_d2.video.frame import Position
from cd_buffer_d2.video.inputs import Clip, find_clips
from cd_buffer_d2.video.reading import Reader
from cd_buffer_d2.video.recording import Recording
from cd_buffer_d2.video.run_folder import RunFolder
from cd_buffer_d2.video.tally import Tally

from ...configuring import config_from


def run(args: Namespace) -> None:
    start_logging(None)
    reuse_freed_memory()
    if args.opts and os.path.isfile(args.opts[0]):
        raise UserError(f"--input takes one name, but {args.opts[0]} follows. Put a pattern in quotes.")
    output = Path(args.output)
    clips = find_clips(args.input, leave_out=output)
    with RunFolder(output, "resume" if args.resume else "overwrite" if args.overwrite else "new") as folder:
        if folder.is_finished():
            print(f"The run in {output} is complete. There is nothing to resume.")
            return
        folder.protect([*(clip.location for clip in clips), *filter(None, [args.source])])
        cfg = config_from(Namespace(**vars(args) | {"classes": None}))  # here --classes may also select
        folder.agree(_settings(args, cfg, clips))
        models = _models(args, cfg)
        if state := folder.saved_state or args.state:
            models.predictor.load(state)

        with deferred_interrupt() as interrupted:
            recording = Recording(folder, clips, models.class_names, args.threshold)
            start = folder.progress.position if folder.progress else Position()
            reader = Reader(clips, start, folder.sound_of, args.reconnect)
            watch = Watch(models, reader, recording, folder)
            watch.run(interrupted, args.max_frames)

    if recording.tally.frames:
        print(_summary(watch, recording.tally, models, output))
    if watch.failure is not None:
        raise watch.failure
    if watch.stopped == INTERRUPTED and not reader.live:  # which is the usual way to end a live input
        raise KeyboardInterrupt
    if not recording.tally.frames:
        raise UserError(f"No frame of {clips[0].name if len(clips) == 1 else args.input} could be read.")


def _models(args: Namespace, cfg: CfgNode) -> Models:
    predictor = AdaptivePredictor(cfg, source=args.source or None)
    unadapted = AdaptivePredictor(cfg, method="none") if args.side_by_side else None
    names, kept = _classes(cfg, predictor.class_names, args.classes)
    return Models(predictor, unadapted, names, kept)


def _classes(
    cfg: CfgNode, known: list[str], given: Sequence[str] | None
) -> tuple[list[str], list[int] | None]:
    """The names of all classes, and which of them to keep."""
    if given is None:
        return known, None
    if set(given) < set(known):
        return known, [index for index, name in enumerate(known) if name in given]
    if not _are_unnamed(known) and len(given) < len(set(known) - {"background"}):
        raise unknown_name("class", next(name for name in given if name not in known), known)
    named = cfg.clone()
    named.MODEL.CLASS_NAMES = tuple(given)
    try:
        return class_names(named, None), None
    except UserError as error:
        raise UserError(
            f"--classes has {len(given)} names for {len(known)} classes. Name each once."
        ) from error


def _are_unnamed(names: list[str]) -> bool:
    return all(re.fullmatch(r"class \d+", name) for name in names)


def _settings(args: Namespace, cfg: CfgNode, clips: list[Clip]) -> dict[str, Any]:
    """What --resume must be given again. The saved state checks the weights and the source by content."""
    files = [(clip.name, os.path.isfile(clip.location) and os.path.getsize(clip.location)) for clip in clips]
    by_content = ("MODEL.WEIGHTS", "MODEL.SPEC", "DATASETS.")
    return {
        "--input": hashlib.sha256(json.dumps(files).encode()).hexdigest(),
        "--classes": args.classes and list(args.classes),
        "--side-by-side": args.side_by_side,
        "--threshold": args.threshold,
        **{key: value for key, value in decisive_settings(cfg).items() if not key.startswith(by_content)},
    }


def _summary(watch: Watch, tally: Tally, models: Models, output: Path) -> str:
    rows = {"Frames": tally.frames_text()}
    if watch.frames:
        speeds = watch.frames / watch.seconds, watch.frames / watch.model_seconds
        rows["Speed"] = "{:.1f} frames/s; the model alone, {:.1f}".format(*speeds)
    rows["Detections"] = tally.detections_text()
    if tally.objects:
        rows["Objects"] = tally.objects_text()
    rows["Method"] = f"{models.predictor.method}: {tally.method_text()}"
    written = sorted(each.name + "/" * each.is_dir() for each in output.iterdir() if each.name != "resume")
    rows["Results"] = f"{', '.join(written)} in {output}"
    lines = [f"{title:<11} {text}" for title, text in rows.items()]
    if _are_unnamed(models.class_names):
        lines.append("The classes have no names. Give them in the model's order, as in --classes car,person.")
    if watch.stopped:
        why = "the input broke off" if watch.failure else watch.stopped
        lines.append(f"Stopped early: {why}. Add --resume to go on from here.")
    return "\n".join(lines)
