"""One run of `predict`, from the name of its input to its files."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any, TextIO

from detectron2.config import CfgNode

from ..config.loading import decisive_settings
from ..data.addresses import refuse_address
from ..errors import UserError
from ..interrupts import deferred_interrupt
from ..storage.run_folder import Mode
from ..storage.upgrades import input_digest_1
from ..video.frame import Position
from ..video.identity import digest_of
from ..video.inputs import Clip, find_clips
from ..video.reading import Reader
from .destination import Destination
from .exports.exporter import Exporter
from .folder import PredictionFolder
from .predictor import AdaptivePredictor
from .recording import Printing, Recording
from .results import Results
from .tally import Tally
from .watching import Watch

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PredictionJob:
    """The fields are the command's flags."""

    input: str
    output: str
    mode: Mode = "new"
    source: str | None = None
    state: str | None = None
    classes: Sequence[str] | None = None  # already in the config; here for --resume to compare
    side_by_side: bool = False
    no_video: bool = False
    threshold: float | None = None
    stride: int = 1
    max_frames: int | None = None
    reconnect: float = 30
    export: Sequence[str] = ()
    check_certificate: bool = False

    def __post_init__(self) -> None:
        for name in filter(None, (self.source, self.state)):
            refuse_address(name)
        if self.side_by_side and (self.no_video or self.output == "-"):
            raise UserError("--side-by-side is for pictures, and this run draws none. Leave it out.")
        if self.output == "-" and (self.export or self.mode != "new"):
            flag = "export" if self.export else self.mode
            raise UserError(f"--{flag} needs a folder as --output, since with - nothing is stored.")


def print_job(job: PredictionJob, configure: Callable[[], CfgNode], lines: TextIO) -> Watch:
    """As `run_job`, for `--output -`."""
    clips = find_clips(job.input, check_certificate=job.check_certificate)
    predictor = AdaptivePredictor(configure(), source=job.source or None, state=job.state or None)
    printing = Printing(lines, clips, _tally(predictor, job.threshold))
    with deferred_interrupt(interrupted := Event()):
        reader = Reader(clips, Position(), patience=job.reconnect, stride=job.stride)
        watch = Watch(Results(predictor, None, clips), reader, printing)
        watch.run(interrupted, job.max_frames)
    return watch


def run_job(job: PredictionJob, configure: Callable[[], CfgNode]) -> Watch | None:
    """The finished loop, or None if the run to resume was complete.

    Args:
        configure: may load a model, so it is called only once the input and the output are known to be fit.
    """
    destination = Destination.of(job.output, draws=not job.no_video)
    clips = find_clips(job.input, destination.own, job.check_certificate)
    folder = PredictionFolder(destination, job.mode, job.export)
    with folder.locked():
        folder.read()
        if unread := [clip for clip in clips if Path(clip.name).suffix.lower() in folder.unread_suffixes]:
            logger.warning(
                "Left out: %s (the release that began this run did not read them).",
                ", ".join(clip.name for clip in unread),
            )
            clips = [clip for clip in clips if clip not in unread] or clips
        destination.check(clips)
        exporter = Exporter(folder.path, clips, folder.exports)
        # A finished run has nothing left that tells whether this input is the same.
        if folder.is_finished() or (folder.progress and clips[0].kind in ("url", "camera")):
            exporter.require_pictures()
        if folder.is_finished():
            folder.note_exports()
            exporter.write()
            return None
        folder.protect([*(clip.location for clip in clips), job.source])
        cfg = configure()
        threshold = folder.settings.get("--threshold") if job.threshold is None else job.threshold
        settings = _settings(job, cfg, clips, destination) | {"--threshold": threshold}
        folder.require_same(folder.settings, settings | {"--input": input_digest_1(clips)})
        folder.settings = settings
        start = None if folder.saved_state else job.state or None
        predictor = AdaptivePredictor(cfg, source=job.source or None, state=start)
        if folder.saved_state:
            predictor.load(folder.saved_state)
        plain = ["TTA.TRACK", False]
        unadapted = AdaptivePredictor(cfg, method="none", overrides=plain) if job.side_by_side else None
        with folder.saving_on_signal():
            recording = Recording(folder, exporter, predictor.class_names, _tally(predictor, threshold))
            sound_of = folder.sound_of if destination.draws else lambda _: None
            reader = Reader(clips, folder.position, sound_of, job.reconnect, job.stride)
            watch = Watch(Results(predictor, unadapted, clips), reader, recording)
            watch.run(folder.interrupted, job.max_frames)
    return watch


def _tally(predictor: AdaptivePredictor, threshold: float | None) -> Tally:
    model = predictor.pipeline.adapter.model
    return Tally(max(model.usual_cut, model.cut) if threshold is None else threshold, model.cut)


def _settings(
    job: PredictionJob, cfg: CfgNode, clips: Sequence[Clip], destination: Destination
) -> dict[str, Any]:
    """What --resume must be given again. The saved state checks the weights and the source by content."""
    checked_elsewhere = ["MODEL.WEIGHTS", "MODEL.SPEC", "DATASETS."]
    if job.classes:
        checked_elsewhere += ["MODEL.CLASS_NAMES", "MODEL.KEPT_CLASSES"]
    keys = decisive_settings(cfg).items()
    return {
        "--input footage": digest_of(clips),
        "--output": destination.file and destination.file.name,
        "--classes": job.classes and list(job.classes),
        "--side-by-side": job.side_by_side,
        "--no-video": job.no_video,
        "--stride": job.stride,
        **{key: value for key, value in keys if not key.startswith(tuple(checked_elsewhere))},
    }
