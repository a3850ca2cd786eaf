"""An input's frames, read beside the model."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from . import live
from .decoding import decode
from .frame import AFTER_FAILURE, Frame, Position
from .handover import Handover
from .inputs import Clip
from .opening import BrokenVideo, estimated_frames, has_format, is_live, open_file, open_url
from .sound import SoundTrack
from .stills import Stills

logger = logging.getLogger(__name__)


class Reader:
    """Decodes in a thread of its own. A file waits for the model; a live input drops what would come late.

    Args:
        sound_of: where the sound of the clip with that number goes.
        patience: for how many seconds a live input that broke is tried again.
        stride: gives frames 0, `stride`, ... of each video, and of the images. Each lasts until the next.
    """

    def __init__(
        self,
        clips: Sequence[Clip],
        start: Position,
        sound_of: Callable[[int], SoundTrack | None] = lambda _: None,
        patience: float = 0,
        stride: int = 1,
    ) -> None:
        images = [number for number, clip in enumerate(clips) if clip.kind == "image"]
        self.live = False  # this and `length` are known once the first frame is there
        self.length: int | None = len(images[::stride]) if len(images) == len(clips) else None
        self._clips, self._start, self._sound_of, self._patience = clips, start, sound_of, patience
        self._stride, self._passed_over = stride, set(images) - set(images[::stride])
        self._stills = Stills([clips[number].location for number in images])
        self._in_segments = False
        self._handover = Handover()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._read, name="reader", daemon=True)
        self._thread.start()

    def frames(self, interrupted: threading.Event) -> Iterator[Frame]:
        """Until the input ends or `interrupted` is set. A failure is raised after the frames before it."""
        return self._handover.frames(interrupted)

    def close(self) -> None:
        self._stop.set()
        self._handover.close()
        self._thread.join(timeout=2)  # it may be waiting for a silent server

    def _read(self) -> None:
        try:
            with closing(self._all_frames()) as frames:
                for frame in frames:
                    if self.live:
                        self._handover.put_live(frame, self._in_segments)
                    else:
                        self._handover.put(frame)
                    if self._stop.is_set():
                        break
        except BaseException as error:  # noqa: BLE001 - `frames` raises it in the caller's thread
            self._handover.end(error)
        else:
            self._handover.end(None)

    def _all_frames(self) -> Generator[Frame, None, None]:
        for number in range(self._start.clip, len(self._clips)):
            if number in self._passed_over:
                continue
            index = first = self._start.index if number == self._start.clip else 0
            try:
                for frame in self._frames_of(self._clips[number], self._sound_of(number), first):
                    yield replace(frame, clip=number, duration=frame.duration * self._stride)
                    index = frame.index + 1
            except BrokenVideo as error:
                if len(self._clips) == 1:
                    raise
                if first != AFTER_FAILURE:
                    yield Frame(None, str(error), number, index)  # one bad file does not stop the others

    def _frames_of(self, clip: Clip, sound: SoundTrack | None, first: int) -> Iterator[Frame]:
        if clip.kind == "image":
            yield from [] if first else [self._stills.frame(clip.location)]
            return
        began = time.monotonic()
        if clip.kind == "camera":
            yield from self._live(clip, partial(live.camera_frames, int(clip.location)), began)
            return
        video = open_file(clip.location) if clip.kind == "video" else open_url(clip)
        if clip.check_certificate and has_format(video, "hls"):
            logger.warning("FFmpeg checks the certificate of an HLS playlist, but not those of its segments.")
        if clip.kind == "url" and is_live(video):
            self._in_segments = has_format(video, "hls") or has_format(video, "dash")
            yield from self._live(clip, live.Connections(clip, video, sound).frames, began)
            return
        with video:
            if len(self._clips) == 1 and (count := estimated_frames(video)):
                self.length = len(range(0, count, self._stride))
            yield from decode(video, clip.name, sound, wanted=lambda n: n >= first and n % self._stride == 0)

    def _live(
        self, clip: Clip, connect: Callable[[Position], live.Connection], began: float
    ) -> Iterator[Frame]:
        self.live = True
        frames = live.reconnecting(connect, clip.name, self._start, self._patience, self._stop, began)
        return (frame for frame in frames if frame.index % self._stride == 0)
