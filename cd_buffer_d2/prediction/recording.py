"""Draws and writes each frame's results beside the model."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..data.images import size_of, write_image
from ..storage.detections import DetectionsWriter, Entry, entries_of
from ..video.drawing import add_caption
from ..video.encoding import VideoWriter
from ..video.frame import Frame, Position
from ..video.inputs import Clip
from .exports.exporter import Exporter
from .findings import Findings
from .folder import PredictionFolder, SavePoint
from .tally import Tally

logger = logging.getLogger(__name__)

_BEHIND = 4  # frames that may wait to be written


@dataclass(frozen=True)
class Result:
    frame: Frame
    panels: dict[str, Findings] = field(default_factory=dict)  # by caption; the last one's are stored
    notes: Entry = field(default_factory=dict)  # what the method did
    state: Path | None = None  # the predictor's, saved just before this frame


class Recording:
    """One thread does all the writing, in order. After a failure it writes no more."""

    def __init__(
        self,
        folder: PredictionFolder,
        clips: Sequence[Clip],
        classes: list[str],
        threshold: float,
        exporter: Exporter,
    ) -> None:
        self.tally = Tally(threshold)
        self._folder, self._clips, self._classes, self._threshold = folder, clips, classes, threshold
        self._exporter = exporter
        self._detections: DetectionsWriter | None = None
        self._video: VideoWriter | None = None
        self._clip = 0
        self._thread = ThreadPoolExecutor(1, "writer")
        self._pending: deque[Future[None]] = deque()
        self._failed = False
        if folder.progress is not None:
            self._go_on_from(folder.progress)

    def add(self, result: Result) -> None:
        """Waits only if the writing has fallen behind. The first result must have a state."""
        self._pending.append(self._thread.submit(self._unless_failed, self._write, result))
        while len(self._pending) > _BEHIND or (self._pending and self._pending[0].done()):
            self._pending.popleft().result()

    def close(self, stopped: str | None, state: Path | None, position: Position) -> None:
        """Complete the files.

        Args:
            stopped: why the input was not read to its end.
            state: the predictor's at `position`; None if it cannot be trusted, as after a crash in a step.
        """
        self._thread.shutdown()
        try:
            for written in self._pending:
                written.result()
            if self._detections is not None and not self._failed:
                self._complete(self._detections, stopped, state, position)
        finally:
            if self._video is not None:
                self._video.close()

    def _complete(
        self, detections: DetectionsWriter, stopped: str | None, state: Path | None, position: Position
    ) -> None:
        pictures = self._video.count if self._video else 0
        self._finish_video()
        if state is not None:
            detections.sync()
            self._folder.commit(SavePoint(state.name, position, pictures, detections.size))
            self._folder.publish_state(state)
        detections.close(stopped)
        if state is not None:
            self._exporter.write()
        if stopped is None:
            self._folder.progress_file.unlink()

    def _go_on_from(self, progress: SavePoint) -> None:
        self._folder.begin()
        self._clip = progress.position.clip
        if progress.pictures and (path := self._video_path(self._clip)):
            sound = self._folder.sound_of(self._clip)
            if path.exists() and not sound.path.exists() and self._clips[self._clip].kind == "url":
                sound.restore(path)
            self._video = VideoWriter.continuing(path, progress.pictures)
        self._detections = DetectionsWriter(self._folder.detections, self._classes, progress.detections_size)
        for entry in entries_of(self._folder.detections):
            self.tally.add(entry)

    def _unless_failed(self, work: Callable[[Result], None], result: Result) -> None:
        if not self._failed:
            self._failed = True  # stays so if `work` raises
            work(result)
            self._failed = False

    def _write(self, result: Result) -> None:
        frame = result.frame
        if self._detections is None:
            assert result.state is not None
            self._folder.begin()
            self._folder.commit(SavePoint(result.state.name, Position.at(frame), 0, 0))
            self._detections = DetectionsWriter(self._folder.detections, self._classes)
            result = Result(frame, result.panels, result.notes)
        if self._video_path(frame.clip) != self._video_path(self._clip):
            self._finish_video()
        self._clip = frame.clip
        pictures = self._video.count if self._video else 0
        entry = self._heading(frame)
        if frame.image is None:
            logger.warning("Left out: %s", frame.error)
            entry["error"] = frame.error
        else:
            self._write_picture(self._picture(frame.image, result.panels), frame)
            self._exporter.keep(frame)
            entry["width"], entry["height"] = size_of(frame.image)
            entry |= result.notes | self._described([*result.panels.values()][-1], frame)
        if result.state is not None:  # only now, since this picture has pushed the last into the file
            if self._video is not None:
                self._video.sync()
            self._detections.sync()
            self._folder.commit(
                SavePoint(result.state.name, Position.at(frame), pictures, self._detections.size)
            )
        self._detections.write(entry)
        self.tally.add(entry)

    def _heading(self, frame: Frame) -> Entry:
        clip = self._clips[frame.clip]
        if clip.kind == "image":
            return {"frame": clip.name, "time": None}
        heading: Entry = {"frame": str(frame.index), "time": frame.time and round(frame.time, 6)}
        if len(self._clips) > 1:
            heading["video"] = clip.name
        if frame.dropped:
            heading["dropped"] = frame.dropped
        return heading

    def _described(self, findings: Findings, frame: Frame) -> dict[str, Any]:
        described = findings.as_json()
        if (segments := findings.segment_picture()) is not None:
            clip = self._clips[frame.clip]
            within = f"{clip.name}/" if len(self._clips) > 1 else ""
            described["panoptic"] = (
                f"panoptic/{clip.name if clip.kind == 'image' else f'{within}{frame.index}'}.png"
            )
            write_image(self._folder.path / described["panoptic"], segments)
        return described

    def _picture(self, image: np.ndarray, panels: dict[str, Findings]) -> np.ndarray:
        canvas = np.hstack([image] * len(panels))  # a copy, since a method may keep the frame
        for panel, (caption, findings) in zip(np.hsplit(canvas, len(panels)), panels.items(), strict=True):
            findings.draw(panel, self._threshold)
            if len(panels) > 1:
                add_caption(panel, caption)
        return canvas

    def _write_picture(self, picture: np.ndarray, frame: Frame) -> None:
        if (path := self._video_path(frame.clip)) is None:
            write_image(self._folder.destination.picture_of(self._clips[frame.clip]), picture)
            return
        if self._video is None:
            self._video = VideoWriter(path, size_of(picture), frame.duration)
        self._video.write(picture, frame)

    def _video_path(self, clip: int) -> Path | None:
        return self._folder.destination.video_of(self._clips, clip)

    def _finish_video(self) -> None:
        video, self._video = self._video, None
        if video is not None:
            video.finish(self._folder.sound_of(self._clip))
