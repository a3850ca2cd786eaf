"""The loop of `predict`: frames from the reader, through the predictor, to the recording."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path
from threading import Event

from tqdm import tqdm

from ..video.frame import Frame, Position
from ..video.opening import BrokenVideo
from ..video.reading import Reader
from .recording import Printing, Recording
from .results import Result, Results

SAVE_SECONDS = 2.0
_SAVING_SHARE = 0.05  # a large state is saved less often, so that it takes no more of the time
INTERRUPTED = "it was interrupted"


class Watch:
    """However the loop ends, the files are completed, so that hours of footage are kept."""

    def __init__(self, results: Results, reader: Reader, recording: Recording | Printing) -> None:
        self.folder = folder = recording.folder if isinstance(recording, Recording) else None
        self.predictor, self.tally = results.predictor, recording.tally
        self.stopped: str | None = None  # why the input was not read to its end
        self.failure: BrokenVideo | None = None
        self.frames = 0  # of this process; a resumed run's earlier ones are not among them
        self.seconds = self.model_seconds = 0.0
        self._results, self._reader, self._recording = results, reader, recording
        self._position = folder.position if folder else Position()
        self._is_new = not (folder and folder.progress)
        self._next_save = 0.0
        self._unused: list[Frame] = []  # taken from the reader after the last frame of the run

    @property
    def is_live(self) -> bool:
        return self._reader.live

    def run(self, interrupted: Event, max_frames: int | None) -> None:
        start = time.perf_counter()
        try:
            with closing(self._reader):
                try:
                    self.stopped = self._loop(interrupted, max_frames)
                except BrokenVideo as error:
                    self.stopped, self.failure = str(error).rstrip("."), error
                state = None if self._is_new and not self.frames else self._save()
                for result in self._last_results():
                    self._recording.add(result)
        except BaseException as error:  # perhaps in the middle of a step, so the last saved state stands
            self._recording.close(f"it failed with {type(error).__name__}", None, self._position)
            raise
        self._recording.close(self.stopped, state, self._position)
        self.seconds = time.perf_counter() - start

    def _loop(self, interrupted: Event, max_frames: int | None) -> str | None:
        limit_reached = f"--max-frames is {max_frames}"
        earlier = self.tally.frames + self.tally.unreadable
        with tqdm(initial=earlier, unit="frame", leave=False, disable=None if self.folder else True) as bar:
            for frame in self._reader.frames(interrupted):
                if max_frames and earlier + self.frames >= max_frames:
                    self._unused.append(frame)
                    return limit_reached
                self._step(frame)
                bar.total = min(filter(None, (self._reader.length, max_frames)), default=None)
                bar.update()
                if self.is_live and earlier + self.frames == max_frames:  # the next may never come
                    return limit_reached
        return INTERRUPTED if interrupted.is_set() else None

    def _step(self, frame: Frame) -> None:
        # The video on the disk is one picture behind, so only a frame with a picture can follow a save.
        is_due = frame.image is not None and time.monotonic() >= self._next_save
        state = self._save() if is_due or (self._is_new and not self.frames) else None
        start = time.perf_counter()
        results = self._results.push(frame, state, self.is_live)
        self.model_seconds += time.perf_counter() - start
        for result in results:
            self._recording.add(result)
        self._position = Position.after(frame)
        self.frames += 1

    def _last_results(self) -> list[Result]:
        """A run that stops early looks beyond its end, so that these are what an unbroken run gives."""
        count, results = len(self._results.waiting), list[Result]()
        further = self._further_frames()
        while len(results) < count and (frame := next(further, None)):
            results += self._results.push(frame, None, self.is_live)
        return [*results, *self._results.flush()][:count]

    def _further_frames(self) -> Iterator[Frame]:
        with suppress(BrokenVideo):  # the run that gets there reports it
            yield from chain(self._unused, self._reader.frames(Event()))

    def _save(self) -> Path | None:
        if self.folder is None:
            return None
        start, path = time.monotonic(), self.folder.new_state_file()
        self.predictor.save(path)
        self._next_save = start + max(SAVE_SECONDS, (time.monotonic() - start) / _SAVING_SHARE)
        return path
