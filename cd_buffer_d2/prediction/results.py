"""From frames to what is recorded of them."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import dirname

from detectron2.structures import Instances

from ..data.images import size_of
from ..modeling.detector import frame_outputs
from ..storage.detections import Entry
from ..tracking import Followed, LookAhead
from ..video.frame import Frame
from ..video.inputs import Clip
from .findings import Findings
from .predictor import AdaptivePredictor

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    frame: Frame
    panels: dict[str, Findings] = field(default_factory=dict)  # by caption; the last one's are stored
    notes: Entry = field(default_factory=dict)  # what the method did
    state: Path | None = None  # the predictor's, saved just before this frame

    def entry(self, clips: Sequence[Clip]) -> Entry:
        """As detections.json holds it."""
        frame, clip = self.frame, clips[self.frame.clip]
        entry: Entry = {"frame": clip.name, "time": None}
        if clip.kind != "image":
            entry = {"frame": str(frame.index), "time": frame.time and round(frame.time, 6)}
            if len(clips) > 1:
                entry["video"] = clip.name
            if frame.dropped:
                entry["dropped"] = frame.dropped
        if frame.image is None:
            return entry | {"error": frame.error}
        entry["width"], entry["height"] = size_of(frame.image)
        return entry | self.notes | [*self.panels.values()][-1].as_json()


class Results:
    """Gives each frame's result in order; with look-ahead, some frames late.

    Args:
        unadapted: for a second panel beside the predictor's.
    """

    def __init__(
        self, predictor: AdaptivePredictor, unadapted: AdaptivePredictor | None, clips: Sequence[Clip]
    ) -> None:
        self.predictor, self._unadapted, self._clips = predictor, unadapted, clips
        self.waiting: deque[Result] = deque()
        self._ahead: LookAhead[Result] = LookAhead(predictor.pipeline.look_ahead, first_ids=True)
        self._caption = f"adapted: {predictor.method}"

    def push(self, frame: Frame, state: Path | None, is_live: bool) -> list[Result]:
        """The results that are now final. `state` is the predictor's from just before this frame."""
        if frame.image is None:
            logger.warning("Left out: %s", frame.error)
            self.waiting.append(Result(frame, state=state))
            return self._completed([])
        panels = {"unadapted": self._findings(self._unadapted(frame.image))} if self._unadapted else {}
        times = None if frame.time is None else [frame.time]
        (followed,) = self.predictor.follow([frame.image], times, self._take_of(frame))
        status = self.predictor.status
        notes = {"shift": self.predictor.shift, "corrections": status.corrections, "reason": status.reason}
        self.waiting.append(result := Result(frame, panels, notes, state))
        # Whoever watches a camera cannot wait.
        return self._completed([(result, followed)] if is_live else self._ahead.push(result, followed))

    def flush(self) -> list[Result]:
        """All that still wait, for when no frame will follow."""
        return self._completed(self._ahead.flush())

    def _take_of(self, frame: Frame) -> str:
        """Names the unbroken run of frames that this one is in. A folder's images may be one."""
        clip = self._clips[frame.clip]
        return (
            f"images in {dirname(clip.name)}" if clip.kind == "image" else f"{frame.clip}/{frame.connection}"
        )

    def _completed(self, final: list[tuple[Result, Followed]]) -> list[Result]:
        for result, followed in final:
            result.panels[self._caption] = self._findings(followed.result())
        completed = []
        while self.waiting and (
            self.waiting[0].frame.image is None or self._caption in self.waiting[0].panels
        ):
            completed.append(self.waiting.popleft())
        return completed

    def _findings(self, found: Instances) -> Findings:
        return Findings.of({"instances": found, **frame_outputs(found)}, self.predictor.class_names)
