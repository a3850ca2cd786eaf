"""Reads short runs of frames from all along an input, however long it is."""

import logging
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import av
import numpy as np

from ..video.decoding import decode
from ..video.frame import Frame, Position
from ..video.inputs import Clip
from ..video.opening import BrokenVideo, open_file, packets_of, picture_stream
from ..video.reading import Reader

logger = logging.getLogger(__name__)

RUN = 30  # frames. Raising it makes longer tracks, and sees fewer moments of long footage.
# Seconds between two frames, at the least. Raising it sees more objects, and breaks more fast tracks.
INTERVAL = 0.095
_RECONNECT_SECONDS = 30


@dataclass(frozen=True)
class _Part:
    """All of the input's images, or one video."""

    clips: Sequence[Clip]
    length: int  # in frames that are far enough apart; 0 if unknown
    seconds: float = 0.0  # 0 unless it can seek by them

    def frames(self, start: int) -> Generator[Frame, None, None]:
        """Those that are far enough apart, from the one with this number."""
        if self.seconds and start:
            yield from _thinned(self._from(start / self.length * self.seconds))
            return
        first = start if self.clips[0].kind == "image" else 0
        with closing(Reader(self.clips[first:], Position(), patience=_RECONNECT_SECONDS)) as reader:
            yield from islice(_thinned(reader.frames(threading.Event())), start - first, None)

    def _from(self, seconds: float) -> Iterator[Frame]:
        """A seek goes back to a key frame, from which `decode` counts its times."""
        clip = self.clips[0]
        with open_file(clip.location) as video:
            place = (video.start_time or 0) + round(seconds * av.time_base)
            try:
                video.seek(place)
                key = next(video.decode(picture_stream(video)), None)
                video.seek(place)
            except av.FFmpegError as error:
                raise BrokenVideo(f"FFmpeg cannot seek in {clip.name}: {error.strerror}.") from error
            early = place / av.time_base - key.time if key and key.time is not None else 0
            yield from (frame for frame in decode(video, clip.name) if (frame.time or 0) >= early - 1e-3)


def sampled_frames(clips: Sequence[Clip], count: int) -> Iterator[tuple[int, Frame]]:
    """At most `count` readable frames, each with the number of its run.

    An input of unknown length, such as a live one, is read from its start.
    """
    parts = _parts_of(clips)
    lengths = [part.length or max(count // len(parts), RUN) for part in parts]
    if sum(lengths) <= count:
        runs = [
            (part, 0, count if len(parts) == 1 else size) for part, size in zip(parts, lengths, strict=True)
        ]
    else:
        runs = list(_spread(parts, lengths, count))
    for number, (part, start, size) in enumerate(runs):
        with closing(part.frames(start)) as frames:
            yield from ((number, frame) for frame in islice(frames, size))


def _spread(parts: list[_Part], lengths: list[int], count: int) -> Iterator[tuple[_Part, int, int]]:
    """Runs as their part, their start and their size. Those that would touch are read as one."""
    ends, size = np.cumsum(lengths), count // max(count // RUN, 1)
    places = np.linspace(0, ends[-1] - size, count // size).astype(int)
    owners = np.searchsorted(ends, places + size // 2, "right")
    for index in np.unique(owners):
        part, length, runs = parts[index], lengths[index], int(np.sum(owners == index))
        if not part.length or length <= runs * size:
            yield part, 0, runs * size
        else:
            starts = np.clip(places[owners == index] - (ends[index] - length), 0, length - size)
            yield from ((part, int(start), size) for start in starts)


def _parts_of(clips: Sequence[Clip]) -> list[_Part]:
    images = [clip for clip in clips if clip.kind == "image"]
    parts = [_Part(images, len(images))] if images else []
    for clip in clips:
        if clip.kind in ("url", "camera"):
            parts.append(_Part([clip], 0))
        elif clip.kind == "video":
            try:
                parts.append(_video_part(clip))
            except BrokenVideo as error:
                if len(clips) == 1:
                    raise
                logger.warning("%s It is left out.", error)
    return parts


def _video_part(clip: Clip) -> _Part:
    with open_file(clip.location) as video:
        stream, seconds = picture_stream(video), (video.duration or 0) / av.time_base
        if not (rate := float(stream.guessed_rate or stream.average_rate or 0)):
            return _Part([clip], 0)
        count = seconds * rate or sum(packet.size > 0 for packet in packets_of(video, stream))
    return _Part([clip], int(np.ceil(count / np.ceil(INTERVAL * rate))), seconds)


def _thinned(frames: Iterator[Frame]) -> Iterator[Frame]:
    latest = -np.inf
    try:
        for frame in frames:
            if frame.image is None:
                logger.warning("%s It is left out.", frame.error)
            elif frame.time is None or not 0 <= frame.time - latest < INTERVAL:
                latest = frame.time or 0.0
                yield frame
    except BrokenVideo as error:
        if latest < 0:
            raise
        logger.warning("%s The frames before that are used.", error)
