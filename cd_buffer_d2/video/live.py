"""Cameras and live streams, which have no end and may break."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

import av
import cv2
from av.container import InputContainer
from av.format import Flags

from .decoding import decode
from .frame import Frame, Position, shortening
from .inputs import Clip
from .opening import BrokenVideo, has_format, is_live, open_url
from .sound import SoundTrack

logger = logging.getLogger(__name__)

Connection = Generator[Frame, None, None]
_RECALLED = 3000  # packets; more than the three segments with which HLS begins


class Finished(Exception):
    """A live playlist says that the broadcast is over."""


def camera_frames(number: int, start: Position) -> Connection:
    """Through OpenCV, which numbers cameras alike on every system."""
    capture = cv2.VideoCapture(number)
    try:
        if not capture.isOpened():
            raise BrokenVideo(f"Camera {number} does not open. Check that it is connected, and not in use.")
        yield from _timed_on_arrival((Frame(image) for image in _captured(capture)), start)
    finally:
        capture.release()


class Connections:
    """The connections to a URL, of which the first is already open."""

    def __init__(self, clip: Clip, opened: InputContainer, sound: SoundTrack | None) -> None:
        self._clip, self._unused, self._sound = clip, [opened], sound
        self._is_playlist = has_format(opened, "hls")
        self._received: deque[tuple[int | None, int]] = deque(maxlen=_RECALLED)

    def frames(self, start: Position) -> Connection:
        clip, earlier = self._clip, set(self._received)

        def is_repeat(packet: av.Packet) -> bool:
            """A playlist still offers its last segments after a break."""
            if not self._is_playlist or packet.pts is None:
                return False
            if (packet.pts, packet.size) in earlier:
                return True
            self._received.append((packet.pts, packet.size))
            return False

        with self._unused.pop() if self._unused else open_url(clip) as video:
            if self._is_playlist and not is_live(video):
                raise Finished
            # Whoever joins a stream between two key frames gets errors until the next.
            decoded = decode(video, clip.name, self._sound, start, is_repeat=is_repeat)
            frames = (frame for frame in decoded if frame.image is not None)
            untimed = Flags.no_timestamps in Flags(video.format.flags) or video.format.name.endswith("_pipe")
            yield from _timed_on_arrival(frames, start) if untimed else frames


def reconnecting(
    connect: Callable[[Position], Connection],
    name: str,
    start: Position,
    patience: float,
    stop: threading.Event,
    began: float,
) -> Iterator[Frame]:
    """The frames of one connection after another.

    Args:
        connect: gives frames from a position on.
        began: the monotonic clock when the first connection was asked for.
    """
    reached, last_seen = start, None
    while not stop.is_set():
        cause, first = "it ended", reached.index
        gap, now = 0.0, time.monotonic()  # a resumed run does not know its gap
        if last_seen is not None:  # the last frames may have lain in a buffer, so the clock may know better
            gap = max(now - last_seen, (now - began) - (reached.time - start.time))
        try:
            with closing(connect(_after_break(reached, gap))) as frames:
                for frame in frames:
                    yield (frame := replace(frame, index=reached.index))
                    reached, last_seen = Position.after(frame), time.monotonic()
        except Finished:
            return
        except BrokenVideo as error:
            if last_seen is None:  # a wrong address is reported at once
                raise
            cause = str(error).rstrip(".?")
        if reached.index > first:
            broken_at = time.monotonic()
            logger.warning("Lost %s (%s). Reconnecting for up to %g s.", name, cause, patience)
        if last_seen is None or time.monotonic() - broken_at >= patience:
            raise BrokenVideo(
                f"{name} stopped after {reached.index} frames, and did not come back. Check it."
            )
        stop.wait(0.2 if reached.index > first else 1.0)


def _after_break(reached: Position, gap: float) -> Position:
    if not reached.index:
        return reached
    shortened = reached.shortened + shortening(gap)
    return replace(reached, time=reached.time + gap, connection=reached.connection + 1, shortened=shortened)


def _captured(capture: cv2.VideoCapture) -> Iterator[cv2.typing.MatLike]:
    while (read := capture.read())[0]:
        yield read[1]


def _timed_on_arrival(frames: Iterator[Frame], start: Position) -> Iterator[Frame]:
    origin, latest, shortened = None, start.time - 0.001, start.shortened
    for frame in frames:
        now = time.monotonic()
        origin = origin or now
        moment = max(start.time + (now - origin), latest + 0.001)
        latest, shortened = moment, shortened + shortening(moment - latest)  # as when a laptop sleeps
        yield replace(frame, time=moment, connection=start.connection, shortened=shortened)
