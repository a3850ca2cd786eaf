"""The frames of an open video, each at its own time."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from ..data.levels import SAMPLES
from .display import Deinterlacer, Display
from .frame import Frame, Position
from .opening import BrokenVideo, open_file, packets_of, picture_stream
from .sound import SoundTrack
from .timestamps import Clock, Ending

_BEGINNING = Position()


def decode(
    video: InputContainer,
    name: str,
    sound: SoundTrack | None = None,
    start: Position = _BEGINNING,
    wanted: Callable[[int], bool] = lambda _: True,
    is_repeat: Callable[[av.Packet], bool] = lambda _: False,
) -> Iterator[Frame]:
    """The frames whose numbers are `wanted`, as a player shows them. The video's sound goes to `sound`.

    Args:
        start: the time of the video's first frame, and the breaks before it.
        is_repeat: whether an earlier connection has already given the picture in this packet.
    """
    display = Display(picture_stream(video), lambda: _samples_of(video))
    deinterlacer: Deinterlacer[tuple[Frame, Fraction]] = Deinterlacer(picture_stream(video))

    def shown(pictures: Iterator[tuple[av.VideoFrame, tuple[Frame, Fraction]]]) -> Iterator[Frame]:
        for picture, (frame, pixel_shape) in pictures:
            if wanted(frame.index):
                yield replace(frame, image=display.show(picture, pixel_shape))

    try:
        try:
            for picture, frame in _timed_pictures(video, name, sound, start, is_repeat):
                if picture is not None:
                    yield from shown(deinterlacer.push(picture, (frame, display.pixel_shape())))
                    continue
                yield from shown(deinterlacer.flush())
                if wanted(frame.index):
                    yield frame
        except BrokenVideo:
            yield from shown(deinterlacer.flush())
            raise
        yield from shown(deinterlacer.flush())
    except av.FFmpegError as error:
        raise BrokenVideo(f"FFmpeg cannot convert the pictures of {name}: {error.strerror}.") from None


def _timed_pictures(
    video: InputContainer,
    name: str,
    sound: SoundTrack | None,
    start: Position,
    is_repeat: Callable[[av.Packet], bool],
) -> Iterator[tuple[av.VideoFrame | None, Frame]]:
    """Each picture, or None for a damaged one, with a frame that lacks only its image."""
    pictures = picture_stream(video)
    audio = video.streams.best("audio") or next(iter(video.streams.audio), None)  # one that starts late
    clock, ending = Clock(video, pictures, start), Ending(video, pictures)
    early_sound: deque[av.AudioFrame] = deque(maxlen=1000)
    repeats: set[int | None] = set()  # they are decoded all the same, since new pictures build on them
    index = 0
    try:
        for packet in packets_of(video):
            ending.note(packet)
            if sound and audio is not None and packet.stream.index == audio.index:
                early_sound.extend(_sound_of(packet, audio))
            elif packet.stream.index == pictures.index:
                if is_repeat(packet):
                    repeats.add(packet.pts)
                try:
                    decoded: list[Any] = packet.decode()
                except av.FFmpegError as error:
                    yield None, clock.frame(index, f"{name} has a damaged frame: {error.strerror}.")
                    index += 1
                    continue
                for picture in decoded:
                    if picture.pts in repeats:
                        repeats.remove(picture.pts)
                        continue
                    clock.advance(picture)
                    yield picture, clock.frame(index)
                    index += 1
            while sound and early_sound and clock.has_reached(early_sound[0]):
                if (shift := clock.shift_of(part := early_sound.popleft())) is not None:
                    sound.add(part, shift)
    except av.FFmpegError as error:  # its full text would show the URL's password
        raise BrokenVideo(f"{name} breaks off after {index} frames: {error.strerror}.") from None
    if complaint := ending.complaint(clock.longest_step):
        raise BrokenVideo(f"{name} {complaint}. Is it damaged or cut short?")


def _sound_of(packet: av.Packet, stream: Any) -> list[Any]:
    """Sound that cannot be decoded leaves a silent gap, which is no reason to lose the pictures."""
    if stream.codec_context is None:
        return []
    try:
        return list(packet.decode())
    except av.FFmpegError:
        return []


def _samples_of(video: InputContainer) -> Iterator[av.VideoFrame]:
    """Pictures from all along a file, or its first ones if it states no length. A URL is read only once."""
    if not video.name.startswith("file:"):
        return
    # Damage ends the samples, and is reported when the frames are read.
    with open_file(video.name.removeprefix("file:")) as again, suppress(av.FFmpegError):
        stream = picture_stream(again)
        if not again.duration or again.duration / av.time_base * (stream.guessed_rate or 25) <= 4 * SAMPLES:
            yield from islice(again.decode(stream), 4 * SAMPLES)
            return
        for moment in np.linspace(0, again.duration, SAMPLES, endpoint=False):
            again.seek(int(moment) + (again.start_time or 0))
            yield from islice(again.decode(stream), 1)
