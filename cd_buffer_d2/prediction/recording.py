"""Draws and writes each frame's results beside the model."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ..data.images import size_of, write_image
from ..storage.detections import DetectionsWriter, entries_of
from ..video.drawing import add_caption
from ..video.encoding import LONGEST_JPEG_SIDE, VideoWriter, no_larger_than
from ..video.frame import Frame, Position
from ..video.inputs import Clip
from .destination import with_ending
from .exports.exporter import Exporter
from .findings import Findings
from .folder import PredictionFolder, SavePoint
from .results import Result
from .tally import Tally

_BEHIND = 4  # frames that may wait to be written


class Recording:
    """One thread does all the writing, in order. After a failure it writes no more."""

    def __init__(
        self,
        folder: PredictionFolder,
        clips: Sequence[Clip],
        classes: list[str],
        tally: Tally,
        exporter: Exporter,
    ) -> None:
        self.tally, self._folder, self._clips, self._classes = tally, folder, clips, classes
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
        entry = result.entry(self._clips)
        if frame.image is not None:
            if self._folder.destination.draws:
                self._write_picture(self._picture(frame.image, result.panels), frame)
            self._exporter.keep(frame)
            if (segments := result.findings.segment_picture()) is not None:
                entry["panoptic"] = self._write_segments(segments, frame)
        if result.state is not None:  # only now, since this picture has pushed the last into the file
            if self._video is not None:
                self._video.sync()
            self._detections.sync()
            self._folder.commit(
                SavePoint(result.state.name, Position.at(frame), pictures, self._detections.size)
            )
        self._detections.write(entry)
        self.tally.add(entry)

    def _write_segments(self, segments: np.ndarray, frame: Frame) -> str:
        clip = self._clips[frame.clip]
        within = f"{clip.name}/" if len(self._clips) > 1 else ""
        name = with_ending(
            f"panoptic/{clip.name if clip.kind == 'image' else f'{within}{frame.index}'}", ".png"
        )
        write_image(self._folder.path / name, segments)
        return name

    def _picture(self, image: np.ndarray, panels: dict[str, Findings]) -> np.ndarray:
        canvas = np.hstack([image] * len(panels))  # a copy, since a method may keep the frame
        for panel, (caption, findings) in zip(np.hsplit(canvas, len(panels)), panels.items(), strict=True):
            findings.draw(panel, self.tally.threshold)
            if len(panels) > 1:
                add_caption(panel, caption)
        return canvas

    def _write_picture(self, picture: np.ndarray, frame: Frame) -> None:
        if (path := self._video_path(frame.clip)) is None:
            picture = no_larger_than(LONGEST_JPEG_SIDE, picture)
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
