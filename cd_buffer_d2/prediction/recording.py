"""Where each frame's results go: drawn and written beside the model, or printed."""

import json
import logging
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TextIO

import cv2
import numpy as np

from ..data.images import size_of, write_image
from ..storage.detections import DetectionsWriter, entries_of
from ..video.drawing import add_caption
from ..video.encoding import VideoWriter
from ..video.frame import Frame, Position
from ..video.inputs import Clip
from .destination import LONGEST_SIDE, with_ending
from .exports.exporter import Exporter
from .findings import Findings
from .folder import PredictionFolder, SavePoint
from .results import Result
from .tally import Tally

logger = logging.getLogger(__name__)

_BEHIND = 4  # frames that may wait to be written


class Recording:
    """One thread does all the writing, in order. After a failure it writes no more."""

    def __init__(
        self, folder: PredictionFolder, exporter: Exporter, classes: list[str], tally: Tally
    ) -> None:
        self.tally, self.folder, self._clips, self._classes = tally, folder, exporter.clips, classes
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
        self._pending.append(self._thread.submit(self._write_unless_failed, result))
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
            self.folder.commit(SavePoint(state.name, position, pictures, detections.size))
            self.folder.publish_state(state)
        detections.close(stopped)
        if state is not None:
            self._exporter.write()
        if stopped is None:
            self.folder.progress_file.unlink()

    def _go_on_from(self, progress: SavePoint) -> None:
        self.folder.begin()
        self._clip = progress.position.clip
        if progress.pictures and (path := self._video_path(self._clip)):
            sound = self.folder.sound_of(self._clip)
            if path.exists() and not sound.path.exists() and self._clips[self._clip].kind == "url":
                sound.restore(path)
            self._video = VideoWriter.continuing(path, progress.pictures)
        self._detections = DetectionsWriter(self.folder.detections, self._classes, progress.detections_size)
        for entry in entries_of(self.folder.detections):
            self.tally.add(entry)

    def _write_unless_failed(self, result: Result) -> None:
        if not self._failed:
            self._failed = True  # stays so if this raises
            self._write(result)
            self._failed = False

    def _write(self, result: Result) -> None:
        frame = result.frame
        if self._detections is None:
            assert result.state is not None
            self.folder.begin()
            self.folder.commit(SavePoint(result.state.name, Position.at(frame), 0, 0))
            self._detections = DetectionsWriter(self.folder.detections, self._classes)
            result = Result(frame, result.panels, result.notes)
        if self._video_path(frame.clip) != self._video_path(self._clip):
            self._finish_video()
        self._clip = frame.clip
        pictures = self._video.count if self._video else 0
        entry = result.entry(self._clips)
        if frame.image is not None:
            if self.folder.destination.draws:
                self._write_picture(self._picture(frame.image, result.panels), frame)
            self._exporter.keep(frame)
            if (segments := [*result.panels.values()][-1].segment_picture()) is not None:
                entry["panoptic"] = self._write_segments(segments, frame)
        if result.state is not None:  # only now, since this picture has pushed the last into the file
            if self._video is not None:
                self._video.sync()
            self._detections.sync()
            self.folder.commit(
                SavePoint(result.state.name, Position.at(frame), pictures, self._detections.size)
            )
        self._detections.write(entry)
        self.tally.add(entry)

    def _write_segments(self, segments: np.ndarray, frame: Frame) -> str:
        clip = self._clips[frame.clip]
        within = f"{clip.name}/" if len(self._clips) > 1 else ""
        stem = clip.name if clip.kind == "image" else f"{within}{frame.index}"
        name = with_ending(f"panoptic/{stem}", ".png")
        write_image(self.folder.path / name, segments)
        return name

    def _picture(self, image: np.ndarray, panels: dict[str, Findings]) -> np.ndarray:
        canvas = np.hstack([image] * len(panels))  # a copy, since a method may keep the frame
        for panel, (caption, findings) in zip(np.hsplit(canvas, len(panels)), panels.items(), strict=True):
            findings.draw(panel, self.tally.threshold)
            if len(panels) > 1:
                add_caption(panel, caption)
        return canvas

    def _write_picture(self, picture: np.ndarray, frame: Frame) -> None:
        path, size = self._video_path(frame.clip), size_of(picture)
        if (scale := LONGEST_SIDE[".mp4" if path else ".jpg"] / max(size)) < 1:
            logger.warning("A drawn picture is scaled down from %dx%d, which its format cannot hold.", *size)
            picture = cv2.resize(picture, [max(round(side * scale), 1) for side in size])
        if path is None:
            write_image(self.folder.destination.picture_of(self._clips[frame.clip]), picture)
            return
        if self._video is None:
            self._video = VideoWriter(path, size_of(picture), frame.duration)
        self._video.write(picture, frame)

    def _video_path(self, clip: int) -> Path | None:
        return self.folder.destination.video_of(self._clips, clip)

    def _finish_video(self) -> None:
        video, self._video = self._video, None
        if video is not None:
            video.finish(self.folder.sound_of(self._clip))


class Printing:
    """For `--output -`: a line of JSON for each frame. With a slow reader, a live input drops frames."""

    def __init__(self, lines: TextIO, clips: Sequence[Clip], tally: Tally) -> None:
        self._lines, self._clips, self.tally = lines, clips, tally

    def add(self, result: Result) -> None:
        print(json.dumps(entry := result.entry(self._clips)), file=self._lines, flush=True)
        self.tally.add(entry)

    def close(self, *_: object) -> None:
        """Every line is already out."""
