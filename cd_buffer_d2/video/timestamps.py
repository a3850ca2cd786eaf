"""What a video's timestamps say: when each frame is shown, and whether the end is missing."""

from typing import Any

import av
from av.container import InputContainer
from av.format import Flags

from .frame import DEFAULT_DURATION, LONGEST_GAP, Frame, Position, shortening
from .opening import has_format, stated_end

_JUMP = 10.0  # seconds ahead, beyond which a broadcast format's timestamps have started afresh, as in FFmpeg


class Clock:
    """Turns timestamps into times that always rise, also where they are missing or start afresh."""

    def __init__(self, video: InputContainer, stream: Any, start: Position) -> None:
        self.now = start.time
        self.longest_step = 0.0
        self._connection, self._shortened = start.connection, start.shortened
        self._shift: float | None = None  # from a timestamp to its time
        self._last_break = float("-inf")
        self._time_base = stream.time_base
        self._usual_step = float(1 / stream.guessed_rate) if stream.guessed_rate else DEFAULT_DURATION
        self._step = 0.0
        self._by_arrival = has_format(
            video, "avi"
        )  # it has no times of display; FFmpeg's guesses are jumbled
        self._may_jump = Flags.ts_discont in Flags(video.format.flags)

    def advance(self, picture: Any) -> None:
        expected = self.now + self._step
        time = expected
        ticks = picture.dts if self._by_arrival or picture.pts is None else picture.pts
        if ticks is not None:
            stamp = float(ticks * self._time_base)
            if self._shift is None:
                self._shift = expected - stamp
            lead = stamp + self._shift - expected
            if lead < -self._step - 0.5 or (self._may_jump and lead > _JUMP):
                self._shift, self._last_break = expected - stamp, expected
                self._connection += 1
            time = max(stamp + self._shift, self.now + min(self._step, 0.001))
        elif self._shift is None:
            self._shift = expected
        if saved := shortening(time - self.now):
            self._shortened, self._last_break = self._shortened + saved, time
        self._step = float(picture.duration * self._time_base) if picture.duration else self._usual_step
        self.longest_step = max(self.longest_step, time - self.now, self._step)
        self.now = time

    def frame(self, index: int, error: str | None = None) -> Frame:
        """One without an image, at the present time."""
        duration = self._step if 0 < self._step <= LONGEST_GAP else DEFAULT_DURATION
        return Frame(
            None, error, 0, index, self.now, duration, connection=self._connection, shortened=self._shortened
        )

    def has_reached(self, sound: av.AudioFrame) -> bool:
        """Sound has no place before the pictures have one, nor beyond a gap that they have yet to cross."""
        return self._shift is not None and (sound.time is None or sound.time + self._shift < self.now + _JUMP)

    def shift_of(self, sound: av.AudioFrame) -> float | None:
        """From its timestamp to its time in the output video. None for a straggler from before a break."""
        assert self._shift is not None
        is_late = sound.time is not None and sound.time + self._shift < self._last_break - 0.5
        return None if is_late else self._shift - self._shortened


class Ending:
    """Tells a video that was cut short by its timestamps, since frame counts are only estimates."""

    def __init__(self, video: InputContainer, pictures: Any) -> None:
        self._stated = stated_end(video)
        # Elsewhere the stated end is the longest stream's, and the sound may outlast the pictures.
        self._only = pictures.index if has_format(video, "mp4") or has_format(video, "avi") else None
        self._reached = 0.0
        self._torn = False

    def note(self, packet: av.Packet) -> None:
        if packet.size:
            self._torn = packet.is_corrupt
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is not None and self._only in (None, packet.stream.index):
            self._reached = max(self._reached, float((stamp + (packet.duration or 0)) * packet.time_base))

    def complaint(self, longest_step: float) -> str | None:
        if self._stated and self._reached < self._stated - 2 * longest_step - 0.05:
            return f"ends after {self._reached:.1f} of its {self._stated:.1f} seconds"
        return "ends in the middle of a frame" if self._torn else None
