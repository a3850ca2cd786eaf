"""Cameras and live streams, which have no end and may break."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

import cv2
from av.container import InputContainer
from av.format import Flags

from .decoding import BrokenVideo, decode
from .frame import Frame, Position
from .sound import SoundTrack

logger = logging.getLogger(__name__)

Connection = Generator[Frame, None, None]


def camera_frames(number: int, start: float) -> Connection:
    """Through OpenCV, which numbers cameras alike on every system."""
    capture = cv2.VideoCapture(number)
    try:
        if not capture.isOpened():
            raise BrokenVideo(f"Camera {number} does not open. Check that it is connected, and not in use.")
        yield from _timed_on_arrival((Frame(image) for image in _captured(capture)), start)
    finally:
        capture.release()


def stream_frames(video: InputContainer, name: str, sound: SoundTrack | None, start: float) -> Connection:
    with video:
        # Whoever joins a stream between two key frames gets errors until the next.
        frames = (frame for frame in decode(video, name, sound, start) if frame.image is not None)
        untimed = Flags.no_timestamps in Flags(video.format.flags) or video.format.name.endswith("_pipe")
        yield from _timed_on_arrival(frames, start) if untimed else frames


def reconnecting(
    connect: Callable[[float], Connection], name: str, start: Position, patience: float, stop: threading.Event
) -> Iterator[Frame]:
    """The frames of one connection after another. `connect(t)` gives frames from time t on."""
    index, now, last_seen = start.index, start.time, None
    connection = start.connection + (start.index > 0)  # resuming is a reconnect too
    while not stop.is_set():
        cause, first = "it ended", index
        try:
            with closing(connect(now + (time.monotonic() - last_seen if last_seen else 0))) as frames:
                for frame in frames:
                    yield replace(frame, index=index, connection=connection)
                    index, now, last_seen = index + 1, Position.after(frame).time, time.monotonic()
        except BrokenVideo as error:
            if last_seen is None:  # a wrong address is reported at once
                raise
            cause = str(error).rstrip(".?")
        if index > first:
            broken_at, connection = time.monotonic(), connection + 1
            logger.warning("Lost %s (%s). Reconnecting for up to %g s.", name, cause, patience)
        if last_seen is None or time.monotonic() - broken_at >= patience:
            raise BrokenVideo(f"{name} stopped after {index} frames, and did not come back. Check it.")
        stop.wait(0.2 if index > first else 1.0)


def _captured(capture: cv2.VideoCapture) -> Iterator[cv2.typing.MatLike]:
    while (read := capture.read())[0]:
        yield read[1]


def _timed_on_arrival(frames: Iterator[Frame], start: float) -> Iterator[Frame]:
    origin, latest = None, -1.0
    for frame in frames:
        now = time.monotonic()
        origin = origin or now
        latest = max(start + (now - origin), latest + 0.001)
        yield replace(frame, time=latest)
