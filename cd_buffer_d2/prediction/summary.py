"""What `predict` says at its end."""

import re

from .folder import PredictionFolder
from .watching import Watch


def summary_of(watch: Watch) -> str:
    tally, predictor, folder = watch.tally, watch.predictor, watch.folder
    rows = {"Frames": tally.frames_text()}
    if watch.frames:
        speeds = watch.frames / watch.seconds, watch.frames / watch.model_seconds
        rows["Speed"] = "{:.1f} frames/s; the model alone, {:.1f}".format(*speeds)
    rows["Detections"] = tally.detections_text()
    if tally.objects:
        rows["Objects"] = tally.objects_text()
    rows["Method"] = f"{predictor.method}: {tally.method_text()}"
    verb = "drawn" if folder and folder.destination.draws else "counted"
    rows["Cuts"] = f"{verb} above {tally.threshold:g} (--threshold), stored from {tally.cut:g} (--min-score)"
    if folder:
        rows["Results"] = _results_in(folder)
    lines = [f"{title:<11} {text}" for title, text in rows.items()]
    if all(re.fullmatch(r"class \d+", name) for name in predictor.class_names):
        lines.append("The classes have no names. Give them in the model's order, as in --classes car,person.")
    if tally.faintness > 0 and not predictor.pipeline.learnt:
        lines.append("Most tracks are faint. `cd-buffer learn` can teach the model this camera.")
    if folder and "yolo" in folder.exports and tally.weak:
        lines.append(
            f"YOLO's labels hold no scores, and include {tally.weak} detections too weak to be drawn. "
            f"To train on them, run with --min-score {tally.threshold:g}."
        )
    if watch.stopped:
        why = "the input broke off" if watch.failure else watch.stopped
        lines.append(f"Stopped early: {why}." + " Add --resume to go on from here." * bool(folder))
    return "\n".join(lines)


def _results_in(folder: PredictionFolder) -> str:
    written = [each for each in sorted(folder.path.glob("[!.]*")) if each.name != "resume"]
    listed = f"{', '.join(each.name + '/' * each.is_dir() for each in written)} in {folder.path}"
    return f"{folder.destination.file}, and {listed}" if folder.destination.file else listed
