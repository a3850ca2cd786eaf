"""One run of `learn`, from the name of its input to its files."""

import json
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode

from ..config.loading import check_range, seed_of
from ..data.addresses import refuse_address
from ..data.configured import shown_class_names
from ..errors import UserError
from ..methods.learnt import LearntCondition, LearntState, with_weights
from ..methods.registry import resolved
from ..modeling.building import build_source_model, fingerprint
from ..modeling.model_config import load_any_config
from ..scene.appearance import Appearance, Appearances
from ..storage.formats import LEARNING_OUTCOME
from ..storage.run_folder import Mode
from ..video.identity import digest_of
from ..video.inputs import Clip, find_clips
from .boxes import sure
from .folder import LearningFolder
from .footage import MIN_FRAMES, Footage, frames_in
from .judge import MIN_OBJECTS, judge
from .labels import Boxes, as_labels, tracked
from .mosaics import Mosaics
from .outcome import Outcome
from .scoring import labelled_set, score
from .showing import write_labels, write_page
from .student import Student
from .teacher import Observer, Teacher

# Without a time budget. Raising them learns more, and takes longer.
FRAMES, STEPS = 300, 300
# With one, labelling gets this share of it, up to so many frames, and training the rest.
LABELLING_SHARE, MOST_FRAMES, MOST_STEPS = 0.3, 3000, 5000
_UNCOUNTED_CLASSES = 10_000  # stand for those of a model that does not tell how many it has


@dataclass(frozen=True)
class LearningJob:
    """All fields but the last are the command's flags."""

    input: str
    output: str
    teacher: str | None = None
    teacher_weights: str | None = None
    state: str | None = None
    labels: str | None = None
    minutes: float | None = None
    frames: int | None = None
    steps: int | None = None
    mode: Mode = "new"
    shared_detections: Path | None = None  # a folder, so that runs with one teacher run it once


def run_job(job: LearningJob, configure: Callable[[], CfgNode]) -> Outcome:
    """`configure` may load a model, so it is called only once the input and the output are found fit."""
    for key, least in (("frames", MIN_FRAMES), ("steps", 1), ("minutes", 0.01)):
        if getattr(job, key) is not None:
            check_range(f"--{key}", getattr(job, key), least, 1e9)
    if job.teacher_weights and not job.teacher:
        raise UserError("--teacher-weights are for a --teacher. Give one, or leave them out.")
    for name in filter(None, (job.state, job.output)):
        refuse_address(name)
    start, output = time.monotonic(), Path(job.output)
    clips = find_clips(job.input, leave_out=[output])
    folder = LearningFolder(output, job.mode)
    with folder.locked(), torch.inference_mode(False), torch.enable_grad():
        if finished := folder.finished_outcome():
            return Outcome.from_json(finished)
        cfg = resolved(configure(), {"TTA.METHOD": "none"})
        folder.protect([*(clip.location for clip in clips), cfg.MODEL.SPEC, cfg.MODEL.WEIGHTS, job.labels])
        return _Run(job, cfg, clips, folder, start).run()


class _Run:
    def __init__(
        self, job: LearningJob, cfg: CfgNode, clips: list[Clip], folder: LearningFolder, start: float
    ) -> None:
        """Whatever can be refused without reading the footage is refused here."""
        self.job, self.cfg, self.clips, self.folder = job, cfg, clips, folder
        self.deadline = start + 60 * (job.minutes or math.inf)
        self.name = clips[0].name if len(clips) == 1 else Path(job.input).resolve().name
        self.model = model = build_source_model(cfg)
        self.fingerprint = fingerprint(cfg, model)
        self.earlier = LearntState.load(job.state, self.fingerprint) if job.state else LearntState()
        self.classes = tuple(model.limits.classes or range(model.num_classes or _UNCOUNTED_CLASSES))
        self.teacher = self._teacher()
        if self.teacher.classes is not None:
            self.classes = tuple(sorted(set(self.teacher.classes.values())))
        self.student, self.source = Student(cfg, model, self.classes), Observer(cfg, model)
        self.labelled = labelled_set(cfg, job.labels, self.classes) if job.labels else None

    def run(self) -> Outcome:
        folder = self.folder
        folder.begin(self._settings())
        try:
            footage = self._footage()
            self.student.check_gradients(footage.frame(0))
            labels = self._labels(footage)
        except UserError:  # going on would meet the same refusal
            folder.progress_file.unlink()
            raise
        held_out = frames_in(footage.held_out)
        mosaics = Mosaics(footage, labels, frames_in(footage.taught))
        steps = self.job.steps or (MOST_STEPS if self.job.minutes else STEPS)
        seconds = self._training_seconds(len(held_out))
        with folder.saving_on_signal():
            weights = self.student.train(
                mosaics, steps, seconds, folder.work / "student.safetensors", folder.interrupted
            )

        learnt = with_weights(self.model, weights)
        student = Observer(self.cfg, learnt)
        before = self.source.over(footage, held_out, "Judging the model")
        after = student.over(footage, held_out, "Judging the student")
        verdict = judge(footage, labels, before, after)
        where, recognised = _appearances(footage)
        new = [] if verdict.objection else [LearntCondition(self.name, self.classes, where, weights)]
        state = LearntState((*self.earlier.conditions, *new))
        scores = score(self.labelled, self.source, student, where if new else None) if self.labelled else None

        names = self._class_names([labels, before, after])
        folder.clear()
        state.save(folder.state, self.fingerprint)
        plain = (learnt if new else self.model).export(self.cfg, folder.path)
        tracks = {(box["track"], box["label"]) for boxes in labels.values() for box in sure(boxes)}
        outcome = Outcome(
            verdict=verdict,
            frames=len(footage),
            held_out=len(held_out),
            objects=dict(Counter(names[label] for _, label in sorted(tracks)).most_common()),
            steps=self.student.steps,
            recognised=recognised,
            conditions=[condition.name for condition in state.conditions],
            state=str(folder.state),
            model=str(plain),
            scores=scores,
        )
        write_labels(folder.labels, footage, labels, names)
        write_page(folder.page, self.name, outcome, footage, (labels, before, after), names)
        LEARNING_OUTCOME.save(folder.outcome, asdict(outcome), indent=2)
        folder.progress_file.unlink()
        return outcome

    def _teacher(self) -> Teacher:
        job = self.job
        if job.teacher is None:
            return Teacher(self.cfg, self.model)
        weights = ["MODEL.WEIGHTS", job.teacher_weights] if job.teacher_weights else []
        cfg = load_any_config(job.teacher, ["MODEL.DEVICE", self.cfg.MODEL.DEVICE, *weights])
        return Teacher.other(resolved(cfg, {"TTA.METHOD": "none"}), self.cfg, self.classes)

    def _settings(self) -> dict[str, Any]:
        flags = {f"--{name}": getattr(self.job, name) for name in ("minutes", "frames", "steps")}
        own = {"--input footage": digest_of(self.clips), "--teacher": self.teacher.identity}
        own |= {"--classes or limits": repr(self.model.limits)}
        return json.loads(json.dumps(self.fingerprint | flags | own | {"SEED": seed_of(self.cfg)}))

    def _footage(self) -> Footage:
        job, folder, frames = self.job, self.folder, self.folder.work / "frames"
        if stored := folder.progress.get("footage"):
            return Footage(frames, [range(*shot) for shot in stored["shots"]], stored["times"])
        count = job.frames or FRAMES
        if job.minutes and not job.frames:
            affordable = LABELLING_SHARE * 60 * job.minutes / self.teacher.observer.seconds_per_frame()
            count = int(np.clip(affordable, 2 * MIN_FRAMES, MOST_FRAMES))
        footage = Footage.gather(self.clips, count, frames, self.name)
        shots = [(shot.start, shot.stop) for shot in footage.shots]
        folder.note(footage={"shots": shots, "times": footage.times})
        return footage

    def _labels(self, footage: Footage) -> Boxes:
        detections = self.teacher.detections(footage, self.job.shared_detections or self.folder.work)
        labels = as_labels(tracked(footage, detections, footage.shots))
        count = sum(sure(labels[index])["moves"].any() for index in frames_in(footage.taught))
        if count < MIN_OBJECTS:
            raise UserError(
                f"The teacher finds no objects to learn from in {self.name}: too few frames ({count}) have "
                "one that moves and can be tracked. Give busier footage, or a stronger --teacher."
            )
        return labels

    def _training_seconds(self, held_out: int) -> float:
        """What the judge leaves of the budget, but a quarter of it at least."""
        if not self.job.minutes:
            return math.inf
        if "training_seconds" not in self.folder.progress:
            left = self.deadline - time.monotonic() - 3 * held_out * self.source.seconds_per_frame()
            self.folder.note(training_seconds=max(left, 60 * self.job.minutes / 4))
        return self.folder.progress["training_seconds"]

    def _class_names(self, found: Sequence[Boxes]) -> list[str]:
        """A model that does not tell its classes gets a name for each label that it has given."""
        names = shown_class_names(self.cfg, None)
        highest = max(boxes["label"].max(initial=0) for each in found for boxes in each.values())
        return [names[index] for index in range(max(len(names), highest + 1))]


def _appearances(footage: Footage) -> tuple[Appearances, float]:
    """Of all the footage; and the share of the held-out frames that those of the others admit."""
    seen = {stretch: [Appearance.of(footage.frame(n)) for n in stretch] for stretch in footage.stretches}
    taught = Appearances.of(seen[stretch] for stretch in footage.taught)
    admitted = [frame in taught for stretch in footage.held_out for frame in seen[stretch]]
    return Appearances.of(seen.values()), float(np.mean(admitted))
