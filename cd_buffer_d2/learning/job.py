"""One run of `learn`, from the name of its input to its files."""

import hashlib
import json
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode

from ..config.loading import check_range, seed_of
from ..data import UnreadableImage, load_dataset, read_frame
from ..data.addresses import refuse_address
from ..data.configured import shown_class_names
from ..errors import UserError
from ..methods.learnt import LearntState, with_weights
from ..methods.registry import resolved
from ..modeling.building import build_source_model, fingerprint
from ..modeling.model_config import file_digest, load_any_config
from ..storage.run_folder import Mode
from ..video.identity import digest_of
from ..video.inputs import Clip, find_clips
from ..video.sampling import as_image_set
from .boxes import of_class, sure
from .folder import LearningFolder
from .footage import HELD_OUT, MIN_FRAMES, Footage
from .handover import Attempt, Weights, hand_over
from .judge import MIN_OBJECTS, MIN_TRUE_OBJECTS, Exam, judge
from .labels import Boxes, joined, labels_from
from .lessons import Lesson, TrueLabels, rehearsing, teaching
from .mosaics import Mosaics
from .outcome import Outcome
from .sampling import sampled_frames
from .scoring import labelled_set
from .student import Student
from .teacher import Observer, Teacher, for_boxes

logger = logging.getLogger(__name__)

# Without a time budget. Raising them learns more, and takes longer.
FRAMES, STEPS = 300, 300
# With one, labelling gets this share of it, up to so many frames, and training the rest.
LABELLING_SHARE, MOST_FRAMES, MOST_STEPS = 0.3, 3000, 5000
SECOND_ROUND = 2 / 3  # A model that taught itself then labels the footage again, for this share of the steps.
PASSES = 3  # what both views of a frame cost, in passes of the first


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
    train_labels: str | None = None
    keep: str | None = None
    name: str | None = None
    export: str | None = None
    shared_detections: Path | None = None  # a folder, so that runs with one teacher run it once


def run_job(job: LearningJob, configure: Callable[[], CfgNode]) -> Outcome:
    """`configure` may load a model, so it is called only once the input and the output are found fit."""
    for key, least in (("frames", MIN_FRAMES), ("steps", 1), ("minutes", 0.01)):
        if getattr(job, key) is not None:
            check_range(f"--{key}", getattr(job, key), least, 1e9)
    if job.teacher_weights and not job.teacher:
        raise UserError("--teacher-weights are for a --teacher. Give one, or leave them out.")
    for flag, name in (("--input", job.input), ("--teacher", job.teacher)):
        if name and Path(name).suffix.lower() in (".json", ".xml", ".txt", ".csv") and Path(name).is_file():
            raise UserError(f"{flag} cannot be a file of labels, as {name} is. Those go in --train-labels.")
    for name in filter(None, (job.state, job.output)):
        refuse_address(name)
    start, output = time.monotonic(), Path(job.output)
    clips = find_clips(job.input, leave_out=[output])
    folder = LearningFolder(output, job.mode, job.shared_detections)
    with folder.locked(), torch.inference_mode(False), torch.enable_grad():
        cfg = resolved(configure(), {"TTA.METHOD": "none"})
        inputs = [cfg.MODEL.SPEC, cfg.MODEL.WEIGHTS, job.teacher, job.labels, job.train_labels, job.keep]
        folder.protect([*(clip.location for clip in clips), *inputs])
        return LearningRun(job, cfg, clips, folder, start).run()


class LearningRun:
    def __init__(
        self, job: LearningJob, cfg: CfgNode, clips: list[Clip], folder: LearningFolder, start: float
    ) -> None:
        """Whatever can be refused without reading the footage is refused here."""
        self.job, self.cfg, self.clips, self.folder = job, cfg, clips, folder
        self.deadline = start + 60 * (job.minutes or math.inf)
        self.name = job.name or (clips[0].name if len(clips) == 1 else _folder_name(job.input))
        stored = folder.resumes and folder.earlier.exists()
        self.state = job.state or (str(folder.earlier) if stored else None)
        self.model = model = build_source_model(cfg)
        if job.export and not (job.export == "onnx" and hasattr(model, "export_onnx")):
            raise UserError("--export takes onnx, for Ultralytics' models. Export others with their library.")
        self.fingerprint, self.names = fingerprint(cfg, model), shown_class_names(cfg, None)
        self.earlier = LearntState.load(self.state, self.fingerprint) if self.state else LearntState()
        self.classes = classes = tuple(model.limits.classes or model.all_classes)
        self.teacher, self.source = self._teacher(), Observer(cfg, model)
        self.labelled = labelled_set(cfg, job.labels, classes) if job.labels else None
        true = job.train_labels and labelled_set(cfg, job.train_labels, classes, "--train-labels")
        self.truth = TrueLabels(true) if true else None
        self.kept = load_dataset(as_image_set(job.keep)).records if job.keep else []

    def run(self) -> Outcome:
        folder, settings = self.folder, self._settings()
        if finished := folder.finished_outcome(settings):
            return Outcome.from_json(finished)
        folder.begin(settings, self.state)
        with folder.saving_on_signal():
            try:
                self.footage = self._footage()
                self.labels = self._labels()
            except UserError:  # going on would meet the same refusal, but earlier work is never thrown away
                if not folder.resumes:
                    folder.progress_file.unlink()
                raise
            outcome = hand_over(self, self._study())
        folder.progress_file.unlink()
        return outcome

    def _teacher(self) -> Teacher:
        job = self.job
        if job.teacher is None:
            return Teacher(self.cfg, self.model)
        weights = ["MODEL.WEIGHTS", job.teacher_weights] if job.teacher_weights else []
        try:
            cfg = load_any_config(job.teacher, ["MODEL.DEVICE", self.cfg.MODEL.DEVICE, *weights])
        except UserError as error:  # it speaks of the student's flags
            text = str(error).replace("--model", "--teacher").replace("--weights", "--teacher-weights")
            raise UserError(text) from error
        return Teacher.other(resolved(cfg, {"TTA.METHOD": "none"}), self.cfg, self.classes)

    def _settings(self) -> dict[str, Any]:
        flags = {f"--{name}": getattr(self.job, name) for name in ("minutes", "frames", "steps")}
        own = {"--input footage": digest_of(self.clips), "--teacher": self.teacher.observer.identity}
        own |= {"--classes or limits": repr(self.model.limits)}
        for flag, records in (("--train-labels", self.truth and self.truth.records), ("--keep", self.kept)):
            content = repr([(read_frame(each).sum(), each.get("annotations")) for each in records or ()])
            flags[flag] = hashlib.sha256(content.encode()).hexdigest() if records else None
        flags |= {"--state": self.state and file_digest(Path(self.state)), "SEED": seed_of(self.cfg)}
        return json.loads(json.dumps(self.fingerprint | flags | own))

    def _footage(self) -> Footage:
        job, folder, frames = self.job, self.folder, self.folder.work / "frames"
        if stored := folder.progress.get("footage"):
            footage = Footage(frames, [range(*shot) for shot in stored["shots"]], stored["times"])
            try:
                for index in range(len(footage)):
                    footage.frame(index)
                return footage
            except UnreadableImage as error:
                logger.warning("%s The footage is read again.", error)
        count = job.frames or FRAMES
        if job.minutes and not job.frames:
            seconds = PASSES * self.teacher.observer.seconds_per_frame()
            count = int(np.clip(LABELLING_SHARE * 60 * job.minutes / seconds, 2 * MIN_FRAMES, MOST_FRAMES))
        footage = Footage.gather(folder.watched(sampled_frames(self.clips, count), "Reading", count), frames)
        if len(footage) < (least := 2 * HELD_OUT if self.truth else MIN_FRAMES):
            raise UserError(
                f"There are too few frames in {self.name}: {len(footage)} that differ, counting at most ten "
                f"a second, where learning needs {least}. Give a minute or more of video."
            )
        shots = [(shot.start, shot.stop) for shot in footage.shots]
        folder.note(footage={"shots": shots, "times": footage.times})
        return footage

    def _labels(self) -> Boxes:
        Student(self.cfg, self.model).check_gradients(self.footage.frame(0))
        detections = self.teacher.detections(self.footage, self.folder)
        if not self.truth and not len(joined(detections)):
            raise UserError(
                f"The teacher finds no objects to learn from in {self.name}: too few frames have one. "
                "Give busier footage, a stronger --teacher, or --train-labels."
            )
        return labels_from(self.footage, detections)

    def _teachable(self) -> tuple[int, ...]:
        """A teacher's class needs objects among the held-out frames too, or harm to it could not be seen."""
        if self.truth:
            return tuple(np.unique(sure(joined(self.truth.taught))["label"]).tolist())
        taught, held_out = (
            Counter(label for index in frames for label in sure(self.labels[index])["label"].tolist())
            for frames in (self.footage.taught, self.footage.held_out)
        )
        return tuple(sorted(label for label, count in (taught & held_out).items() if count >= MIN_OBJECTS))

    def _study(self) -> Attempt:
        """If some classes are harmed and others gain, it begins again without the former."""
        start, classes, name = self.earlier.latest_weights, self._teachable(), "student"
        steps = self.job.steps or (MOST_STEPS if self.job.minutes else STEPS)
        again = 0 if self.job.teacher else int(SECOND_ROUND * steps)
        while True:
            weights, done = self._train(name, start, self.labels, classes, steps, 0.5 if again else 1)
            first = self._judged(classes, weights, done)
            rest = {n: own for n in classes if not (own := first.verdict.classes[self.names[n]]).is_harmed}
            if len(rest) == len(classes) or not any(each.gains for each in rest.values()):
                break
            classes, name = tuple(rest), f"student of {len(rest)}"
        if first.verdict.objection or not again:
            return first
        teacher = Teacher(self.cfg, with_weights(self.model, first.weights), {n: n for n in self.classes})
        labels = labels_from(self.footage, teacher.detections(self.footage, self.folder))
        weights, done = self._train("second student", first.weights, labels, classes, again, 1)
        second = self._judged(classes, weights, first.steps + done)
        return first if second.verdict.objection else second

    def _train(
        self, name: str, start: Weights, labels: Boxes, classes: tuple[int, ...], steps: int, share: float
    ) -> tuple[Weights, int]:
        """True labels get every other step. Each kind of rehearsal adds half as many steps again.

        Of a time budget it takes this share of what the judge leaves.
        """
        job, folder, source = self.job, self.folder, Observer(self.cfg, for_boxes(self.model, True))
        sets = [(self.footage.frame, {index: labels[index] for index in self.footage.taught})]
        lessons = []
        for frame, given in [*sets, *([(self.truth.frame, self.truth.taught)] if self.truth else [])]:
            if len(sure(joined(own := {n: of_class(boxes, *classes) for n, boxes in given.items()}))):
                mosaics, has_others = Mosaics(frame, own), len(classes) < len(self.model.all_classes)
                lessons.append(teaching(mosaics, classes, source) if has_others else mosaics.draw)
        if not lessons:
            return start, 0
        lessons = [lessons[0], lessons[-1], *self._rehearsals(source)]
        if job.minutes and name not in folder.progress:
            judging = 3 * len(self.footage.held_out) * self.source.seconds_per_frame()
            left = max(self.deadline - time.monotonic() - judging, 60 * job.minutes / 4)
            folder.note(**{name: share * left})
        student = Student(self.cfg, with_weights(self.model, start))
        seconds, path = folder.progress.get(name, math.inf), folder.work / f"{name}.safetensors"
        weights = student.train(lessons, steps * len(lessons) // 2, seconds, path, folder.interrupted)
        return weights, student.steps

    def _rehearsals(self, source: Observer) -> list[Lesson]:
        """Of --keep with the source model, and of the earlier conditions with the model that serves them."""
        lessons = [rehearsing([partial(read_frame, each) for each in self.kept], source)] if self.kept else []
        conditions, latest = self.earlier.conditions, with_weights(self.model, self.earlier.latest_weights)
        if samples := [partial(each.sample, name) for each in conditions for name in each.samples]:
            lessons.append(rehearsing(samples, Observer(self.cfg, for_boxes(latest, True))))
        for name in (each.name for each in conditions if not each.samples):
            logger.warning("The state has no frames of %s, so the exported model may forget it.", name)
        return lessons

    def _judged(self, classes: tuple[int, ...], weights: Weights, steps: int) -> Attempt:
        footage, truth, true_exam = self.footage, self.truth, None
        models = self.source, Observer(self.cfg, with_weights(self.model, weights))
        before, after = (each.over(footage, footage.held_out, self.folder, "Judging") for each in models)
        exam = Exam(self.labels, before, after)
        if truth:
            before, after = ({n: each(truth.frame(n)) for n in truth.held_out} for each in models)
            true_exam = Exam(truth.held_out, before, after, MIN_TRUE_OBJECTS)
        verdict = judge(footage, exam, true_exam, classes, self.names, self.model.usual_cut)
        return Attempt(classes, weights, steps, exam, verdict)


def _folder_name(given: str) -> str:
    """Of a folder or a pattern, by the last part of its path that tells anything."""
    parts = reversed(Path(given).resolve().parts)
    return next(part for part in parts if part not in ("images", "frames") and "*" not in part)
