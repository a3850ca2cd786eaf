"""One run of `predict`, from the name of its input to its files."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode

from ..config.loading import decisive_settings
from ..data.addresses import refuse_address
from ..storage.run_folder import Mode
from ..storage.upgrades import input_digest_1
from ..video.identity import digest_of
from ..video.inputs import Clip, find_clips
from ..video.reading import Reader
from .destination import Destination
from .exports.exporter import Exporter
from .folder import PredictionFolder
from .predictor import AdaptivePredictor
from .recording import Recording
from .results import Results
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
    threshold: float = 0.5
    stride: int = 1
    max_frames: int | None = None
    reconnect: float = 30
    export: Sequence[str] = ()


def run_job(job: PredictionJob, configure: Callable[[], CfgNode]) -> Watch | None:
    """The finished loop, or None if the run to resume was complete.

    Args:
        configure: may load a model, so it is called only once the input and the output are known to be fit.
    """
    for name in filter(None, (job.source, job.state)):
        refuse_address(name)
    destination = Destination.of(job.output)
    clips = find_clips(job.input, leave_out=destination.own)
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
        settings = _settings(job, cfg, clips, destination)
        folder.require_same(folder.settings, settings | {"--input": input_digest_1(clips)})
        folder.settings = settings
        predictor = AdaptivePredictor(cfg, source=job.source or None)
        if state := folder.saved_state or job.state:
            predictor.load(state)
        results = Results(predictor, _unadapted(cfg) if job.side_by_side else None, clips)
        with folder.saving_on_signal():
            recording = Recording(folder, clips, predictor.class_names, job.threshold, exporter)
            reader = Reader(clips, folder.position, folder.sound_of, job.reconnect, job.stride)
            watch = Watch(results, reader, recording, folder)
            watch.run(folder.interrupted, job.max_frames)
    return watch


def _unadapted(cfg: CfgNode) -> AdaptivePredictor:
    return AdaptivePredictor(cfg, method="none", overrides=["TTA.TRACK", False])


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
        "--threshold": job.threshold,
        "--stride": job.stride,
        **{key: value for key, value in keys if not key.startswith(tuple(checked_elsewhere))},
    }
