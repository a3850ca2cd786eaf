"""The loop of `predict`: frames from the reader, through the predictor, to the recording."""

import time
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from detectron2.structures import Instances
from tqdm import tqdm

from ..modeling.detector import frame_outputs
from ..video.findings import Findings
from ..video.frame import Frame, Position
from ..video.opening import BrokenVideo
from ..video.reading import Reader
from ..video.recording import Recording, Result
from ..video.run_folder import RunFolder
from .predictor import AdaptivePredictor

SAVE_SECONDS = 2.0
_SAVING_SHARE = 0.05  # a large state is saved less often, so that it takes no more of the time
INTERRUPTED = "it was interrupted"


@dataclass(frozen=True)
class Models:
    predictor: AdaptivePredictor
    unadapted: AdaptivePredictor | None  # for --side-by-side

    def look_at(self, frame: Frame, state: Path | None) -> Result:
        if frame.image is None:
            return Result(frame, state=state)
        shown = {"unadapted": self.unadapted, f"adapted: {self.predictor.method}": self.predictor}
        panels = {
            caption: Findings.of(_outputs(predictor(frame.image)), self.predictor.class_names)
            for caption, predictor in shown.items()
            if predictor is not None
        }
        status = self.predictor.status
        notes = {"shift": self.predictor.shift, "corrections": status.corrections, "reason": status.reason}
        return Result(frame, panels, notes, state)


class Watch:
    """However the loop ends, the files are completed, so that hours of footage are kept."""

    def __init__(self, models: Models, reader: Reader, recording: Recording, folder: RunFolder) -> None:
        self.stopped: str | None = None  # why the input was not read to its end
        self.failure: BrokenVideo | None = None
        self.frames = 0  # of this process; a resumed run's earlier ones are not among them
        self.seconds = self.model_seconds = 0.0
        self.models, self._reader, self._recording, self.folder = models, reader, recording, folder
        self.tally = recording.tally
        self._position = folder.position
        self._next_save = 0.0

    @property
    def is_live(self) -> bool:
        return self._reader.live

    def run(self, interrupted: Event, max_frames: int | None) -> None:
        start = time.perf_counter()
        try:
            self.stopped = self._loop(interrupted, max_frames)
        except BrokenVideo as error:
            self.stopped, self.failure = str(error).rstrip("."), error
        except BaseException as error:  # perhaps in the middle of a step, so the last saved state stands
            self._reader.close()
            self._recording.close(f"it failed with {type(error).__name__}", None, self._position)
            raise
        self._reader.close()
        self._recording.close(self.stopped, self.models.predictor.save, self._position)
        self.seconds = time.perf_counter() - start

    def _loop(self, interrupted: Event, max_frames: int | None) -> str | None:
        limit_reached = f"--max-frames is {max_frames}"
        earlier = self.tally.frames + self.tally.unreadable
        with tqdm(initial=earlier, unit="frame", leave=False, disable=None) as bar:
            for frame in self._reader.frames(interrupted):
                if max_frames and earlier + self.frames >= max_frames:
                    return limit_reached
                self._step(frame)
                bar.total = min(filter(None, (self._reader.length, max_frames)), default=None)
                bar.update()
                if self._reader.live and earlier + self.frames == max_frames:  # the next may never come
                    return limit_reached
        return INTERRUPTED if interrupted.is_set() else None

    def _step(self, frame: Frame) -> None:
        # The video on the disk is one picture behind, so only a frame with a picture can follow a save.
        is_first = self.folder.progress is None and not self.frames
        is_due = frame.image is not None and time.monotonic() >= self._next_save
        state = self._save() if is_first or is_due else None
        start = time.perf_counter()
        result = self.models.look_at(frame, state)
        self.model_seconds += time.perf_counter() - start
        self._recording.add(result)
        self._position = Position.after(frame)
        self.frames += 1

    def _save(self) -> Path:
        start, path = time.monotonic(), self.folder.new_state_file()
        self.models.predictor.save(path)
        self._next_save = start + max(SAVE_SECONDS, (time.monotonic() - start) / _SAVING_SHARE)
        return path


def _outputs(found: Instances) -> dict[str, Any]:
    return {"instances": found, **frame_outputs(found)}
