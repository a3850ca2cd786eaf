"""H.264 in MP4 that plays at every moment of its writing."""

import heapq
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
from av.bitstream import BitStreamFilterContext

from ..errors import UserError
from ..storage.files import atomic_path, sync
from .frame import LONGEST_GAP, Frame
from .sound import LAYOUT, RATE, SoundTrack

_TICK = Fraction(1, 90_000)
# No frame waits in the encoder or refers to a later one, so the file can be cut after any frame.
_X264 = {"preset": "ultrafast", "tune": "zerolatency", "crf": "23", "g": "50", "threads": "1"}
# Each frame is a fragment with an index of its own, and reaches the file when the next one comes.
_FRAGMENTS = {"movflags": "frag_every_frame+empty_moov+default_base_moof+skip_trailer", "flush_packets": "1"}
_SQUARE = Fraction(1)  # a video that an earlier release began may have other pixels
_BT601, _BT709, _LIMITED_RANGE = 6, 1, 1  # FFmpeg's numbers


class VideoWriter:
    """Writes a fragmented, silent MP4, which `finish` turns into a plain one with sound."""

    def __init__(
        self, path: Path, size: tuple[int, int], duration: float, pixel_shape: Fraction = _SQUARE
    ) -> None:
        self.path, self._pixel_shape = path, pixel_shape
        self.count = 0
        self._size = (size[0] + size[0] % 2, size[1] + size[1] % 2)  # browsers play only even sizes
        self._end = 0.0
        self._replacing = ExitStack()  # closing it puts a continued video in the earlier one's place
        self._last_tick = -1
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = av.open(str(path.absolute()), "w", "mp4", container_options=_FRAGMENTS)
        rate = Fraction(1 / min(max(duration, 1 / 240), 1)).limit_denominator(1001)  # a hint to the encoder
        self._stream: Any = self._file.add_stream("libx264", rate, _X264)
        codec = self._stream.codec_context
        codec.width, codec.height = self._size
        codec.pix_fmt, codec.sample_aspect_ratio = "yuv420p", pixel_shape
        codec.time_base = self._stream.time_base = _TICK
        # OpenCV converts by BT.601. Unless told so, players assume BT.709 for large pictures.
        codec.colorspace, codec.color_range = _BT601, _LIMITED_RANGE
        codec.color_primaries = codec.color_trc = _BT709

    @classmethod
    def continuing(cls, path: Path, count: int) -> "VideoWriter":
        """Goes on after the first `count` frames of the video at `path`, which are not encoded again."""
        complaint = f"{path} has lost some of its first {count} frames. Start again with --overwrite."
        try:
            with av.open(str(path.absolute())) as earlier, ExitStack() as replacing:
                scratch = replacing.enter_context(atomic_path(path))
                stream: Any = earlier.streams.video[0]
                rate, pixel_shape = stream.guessed_rate or 25, stream.sample_aspect_ratio or _SQUARE
                writer = cls(scratch, (stream.width, stream.height), float(1 / rate), pixel_shape)
                as_encoded = BitStreamFilterContext("h264_mp4toannexb", stream)
                for stored in islice(_packets(earlier), count):
                    for packet in as_encoded.filter(stored):
                        packet.time_base = stream.time_base
                        writer._put(packet)
                if writer.count < count:
                    writer.close()
                    raise UserError(complaint)
                writer._replacing = replacing.pop_all()  # the last of these frames is not in the file yet
        except (av.InvalidDataError, FileNotFoundError) as error:
            raise UserError(complaint) from error
        writer.path = path
        return writer

    def write(self, picture: np.ndarray, frame: Frame) -> None:
        """Show the BGR `picture` at the time of `frame`, or next if that is a still image."""
        planes: Any = cv2.cvtColor(self._fitted(picture), cv2.COLOR_BGR2YUV_I420)
        encodable = av.VideoFrame.from_ndarray(planes, "yuv420p")
        moment = self._end if frame.time is None else frame.time - frame.shortened
        encodable.pts = max(round(moment / _TICK), self._last_tick + 1)
        encodable.time_base = _TICK
        for packet in self._stream.encode(encodable):
            packet.duration = max(round(min(frame.duration, LONGEST_GAP) / _TICK), 1)
            self._put(packet)
        self._replacing.close()

    def sync(self) -> None:
        """Makes all frames but the last survive a power cut."""
        sync(self.path)

    def close(self) -> None:
        with self._replacing:
            self._file.close()

    def finish(self, sound: SoundTrack) -> None:
        """Adds the sound, and one index at the front, so that players know the length and can seek."""
        self.close()
        with (
            atomic_path(self.path) as scratch,
            av.open(str(self.path.absolute())) as fragments,
            av.open(
                str(scratch.absolute()), "w", "mp4", container_options={"movflags": "faststart"}
            ) as whole,
        ):
            pictures = whole.add_stream_from_template(fragments.streams.video[0])
            tracks = [_moved_to(pictures, _packets(fragments))]
            if sound.path.exists():
                tracks.append(_encoded(whole.add_stream("aac", RATE, layout=LAYOUT), sound.parts(self._end)))
            for packet in heapq.merge(*tracks, key=lambda packet: packet.dts * packet.time_base):
                whole.mux(packet)
        sound.path.unlink(missing_ok=True)

    def _put(self, packet: Any) -> None:
        self._last_tick = round(packet.pts * packet.time_base / _TICK)
        self._end = float((packet.pts + packet.duration) * packet.time_base)
        packet.stream = self._stream
        self._file.mux(packet)
        self.count += 1

    def _fitted(self, picture: np.ndarray) -> np.ndarray:
        """An odd side gets its edge once more. A picture of another size, as streams may send, is scaled."""
        (width, height), edge = self._size, cv2.BORDER_REPLICATE
        if self._pixel_shape != _SQUARE:
            return cv2.resize(picture, self._size, interpolation=cv2.INTER_AREA)
        if picture.shape[:2] == (height, width):
            return picture
        if not (0 <= width - picture.shape[1] <= 1 and 0 <= height - picture.shape[0] <= 1):
            scale = min(width / picture.shape[1], height / picture.shape[0])
            size = [max(round(side * scale), 1) for side in picture.shape[1::-1]]
            picture, edge = cv2.resize(picture, size, interpolation=cv2.INTER_AREA), cv2.BORDER_CONSTANT
        return cv2.copyMakeBorder(picture, 0, height - picture.shape[0], 0, width - picture.shape[1], edge)


def _packets(video: Any) -> Iterator[Any]:
    return (packet for packet in video.demux(video=0) if packet.size and not packet.is_corrupt)


def _moved_to(stream: Any, packets: Iterator[Any]) -> Iterator[Any]:
    for packet in packets:
        packet.stream = stream
        yield packet


def _encoded(stream: Any, parts: Iterator[av.AudioFrame]) -> Iterator[Any]:
    for part in parts:
        yield from stream.encode(part)
    yield from stream.encode(None)
