"""What a run leaves behind: the state, the plain model with the record of its origin, and the report."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from ..methods.learnt import LearntCondition, LearntState, sizing_of, with_weights
from ..scene.appearance import Appearance, Appearances
from ..storage.files import write_json
from ..storage.formats import LEARNING_OUTCOME
from .boxes import of_class, sure
from .footage import Footage, spaced
from .judge import Exam, Verdict
from .labels import joined
from .outcome import Outcome
from .scoring import score
from .showing import compared, crops, worth_labelling, write_labels, write_page
from .teacher import Observer

if TYPE_CHECKING:
    from .job import LearningRun

SAMPLES = 40  # frames that a state keeps of a condition, for a later run to rehearse
FIXED = 0.9  # A camera counts as fixed if its view is recognised in this share of the held-out frames.

Weights = dict[str, Tensor]


class Attempt(NamedTuple):
    classes: tuple[int, ...]  # that were taught
    weights: Weights
    steps: int
    exam: Exam  # on the footage
    verdict: Verdict


def hand_over(run: "LearningRun", attempt: Attempt) -> Outcome:
    classes, weights, steps, exam, verdict = attempt
    cfg, folder, footage, cut = run.cfg, run.folder, run.footage, run.model.usual_cut
    where, recognised = _appearances(footage)
    samples = {str(n): np.fromfile(footage.path(n), np.uint8) for n in spaced(footage.taught, SAMPLES)}
    new = LearntCondition(run.name, classes, where, weights, sizing_of(cfg), samples)
    state = run.earlier if verdict.objection else LearntState((*run.earlier.conditions, new))
    scores = None
    if run.labelled:
        student, most = Observer(cfg, with_weights(run.model, weights)), cfg.TEST.DETECTIONS_PER_IMAGE
        used = None if verdict.objection else where
        scores = score(run.labelled, run.source, student, used, max(most, 100), folder)

    # A model that does not tell its classes gets a name for each label that it has given.
    highest = max(joined(each)["label"].max(initial=0) for each in (exam.labels, exam.before, exam.after))
    names = [run.names[index] for index in range(max(len(run.names), highest + 1))]
    folder.clear()
    state.save(folder.state, run.fingerprint)
    learnt, record = with_weights(run.model, state.latest_weights), _record(run, state, verdict, names)
    plain, onnx = learnt.export(cfg, folder.path, record), None
    write_json(folder.path / "model.json", record, indent=2)
    if run.job.export:
        onnx = str(learnt.export_onnx(plain, list(map(footage.frame, spaced(footage.held_out, 4)))))
    frame, taught = (run.truth.frame, run.truth.taught) if run.truth else (footage.frame, run.labels)
    outcome = Outcome(
        verdict=verdict,
        frames=len(footage),
        held_out=len(footage.held_out),
        objects={names[label]: len(sure(of_class(joined(taught), label))) for label in classes},
        steps=steps,
        recognised=recognised,
        conditions=record["conditions"],
        state=str(folder.state),
        model=str(plain),
        scores=scores,
        onnx=onnx,
        settings=record["settings"],
    )
    chosen = worth_labelling(run.labels)
    write_labels(folder.labels, footage, run.labels, names)
    write_labels(folder.to_label, footage, {index: run.labels[index] for index in chosen}, names)
    galleries = {"What was taught": {names[label]: crops(frame, taught, label) for label in classes}}
    galleries["Held-out frames, before and after"] = compared(footage, exam, cut, names)
    write_page(folder.page, outcome, name=run.name, chosen=chosen, cut=cut, galleries=galleries)
    LEARNING_OUTCOME.save(folder.outcome, asdict(outcome), indent=2)
    return outcome


def _record(run: "LearningRun", state: LearntState, verdict: Verdict, names: list[str]) -> dict[str, Any]:
    """The model is passed on, so files go by their bare names. The settings have their digests."""
    return {
        "version": sys.modules["cd_buffer_d2"].__version__,
        "model": Path(run.cfg.MODEL.SPEC or run.cfg.MODEL.WEIGHTS).name,
        "teacher": run.job.teacher and Path(run.job.teacher).name,
        "footage": run.name,
        "conditions": [condition.name for condition in state.conditions],
        "class_names": names,
        "size": sizing_of(run.cfg),
        "verdict": str(verdict),
        "classes": asdict(verdict)["classes"],
        "settings": run.folder.progress["settings"],
    }


def _appearances(footage: Footage) -> tuple[Appearances, float]:
    """Of all the footage; and the share of the held-out frames that those of the others admit."""
    seen = [Appearance.of(footage.frame(index)) for index in range(len(footage))]
    stretches = {each.start: seen[each.start : each.stop] for each in footage.stretches}
    for roams in (False, True):
        taught = Appearances.of([own for n, own in stretches.items() if n in footage.taught], roams)
        if (share := float(np.mean([seen[index] in taught for index in footage.held_out]))) >= FIXED:
            break
    return Appearances.of(list(stretches.values()), roams), share
