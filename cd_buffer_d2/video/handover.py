"""Frames on their way from the reader's thread to the model, and which of a live input's are dropped."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from .frame import Frame

_AHEAD = 4  # frames of a file
# A live frame waits for this share of the time since the frame before it. So a burst is played out, and
# a slow model still creeps up to the newest frame. Raising it drops fewer frames, and catches up later.
_PACE, _SEGMENT_PACE = 0.5, 0.95
# Seconds that the model may fall behind HLS, which is seconds late anyway. Raising it drops fewer frames
# while a model warms up, and risks segments that the server has deleted.
_SEGMENT_SLACK = 2.0
_LONGEST_WAIT = 1.0  # seconds for one frame, however far its timestamp leaps


class Handover:
    def __init__(self) -> None:
        self._waiting: deque[Frame] = deque()
        self._changed = threading.Condition()
        self._ended = self._closed = self._model_is_idle = False
        self._failure: BaseException | None = None
        self._first_live: Frame | None = None
        self._deadline = self._last_time = 0.0

    def put(self, frame: Frame) -> None:
        """Waits for the model."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) < _AHEAD or self._closed)
            self._waiting.append(frame)
            self._changed.notify_all()

    def put_live(self, frame: Frame, in_segments: bool) -> None:
        """Waits until a player would show `frame`, and then drops the frame that the model has not taken."""
        pace, slack = (_SEGMENT_PACE, _SEGMENT_SLACK) if in_segments else (_PACE, 0)
        with self._changed:
            step = min((frame.time or 0) - self._last_time, _LONGEST_WAIT)
            now, self._last_time = time.monotonic(), frame.time or 0
            is_first = self._first_live is None
            self._deadline = max(
                self._deadline + pace * step, now + slack * (is_first or self._model_is_idle)
            )
            self._changed.wait_for(lambda: not self._waiting or self._closed, self._deadline - now)
            if is_first:
                self._first_live = frame  # it stays, because the sound is timed from it
            elif self._waiting and self._waiting[-1] is not self._first_live:
                frame = replace(frame, dropped=self._waiting.pop().dropped + 1)
            self._waiting.append(frame)
            self._model_is_idle = False
            self._changed.notify_all()

    def end(self, failure: BaseException | None) -> None:
        with self._changed:
            self._ended, self._failure = True, failure
            self._changed.notify_all()

    def close(self) -> None:
        """No more frames will be taken."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def frames(self, interrupted: threading.Event) -> Iterator[Frame]:
        while not interrupted.is_set():
            with self._changed:
                self._model_is_idle = not self._waiting
                if not self._changed.wait_for(lambda: self._waiting or self._ended, timeout=0.1):
                    continue
                if not self._waiting:
                    if self._failure:
                        raise self._failure
                    return
                frame = self._waiting.popleft()
                self._changed.notify_all()
            yield frame
