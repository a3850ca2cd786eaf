"""From a decoded picture to what a video player shows."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Generic, TypeVar

import av
import cv2
import numpy as np
from av.filter import Graph
from av.sidedata.sidedata import SideDataContainer
from av.video.reformatter import ColorPrimaries, VideoReformatter

from ..data.levels import Levels
from . import hdr

_MOST_STRETCH = 8  # a pixel that claims to be longer than this is a flaw in the header
_PARITIES = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}  # which field comes first, by FFmpeg's field order
_Label = TypeVar("_Label")


class Deinterlacer(Generic[_Label]):
    """Gives one picture for each that it takes, with its label. An interlaced one waits for the next."""

    def __init__(self, stream: Any) -> None:
        # Some codecs, such as Motion JPEG, leave it to the container. An older PyAV may not tell.
        self._stated_parity = _PARITIES.get(getattr(stream.codec_context, "field_order", 0))
        self._filter: Graph | None = None
        self._form: tuple[Any, ...] = ()
        self._labels: deque[_Label] = deque()

    def push(self, picture: av.VideoFrame, label: _Label) -> Iterator[tuple[av.VideoFrame, _Label]]:
        if _form_of(picture) != self._form:
            yield from self.flush()
        if picture.interlaced_frame:
            self._stated_parity = None  # this codec marks each picture
        if self._filter is None:
            is_interlaced = picture.interlaced_frame or self._stated_parity
            if not is_interlaced or min(picture.width, picture.height) < 8:  # bwdif's limit
                yield picture, label
                return
            self._form = _form_of(picture)
            which = {"parity": self._stated_parity} if self._stated_parity else {"deint": "interlaced"}
            self._filter = _chain(picture, ("bwdif", {"mode": "send_frame", **which}))
        self._labels.append(label)
        picture.pts = 0  # the filter drops a picture that has none
        self._filter.push(picture)
        yield from self._ready(self._filter)

    def flush(self) -> Iterator[tuple[av.VideoFrame, _Label]]:
        ending, self._filter = self._filter, None
        if ending is not None:
            ending.push(None)
            yield from self._ready(ending)

    def _ready(self, graph: Graph) -> Iterator[tuple[av.VideoFrame, _Label]]:
        with suppress(av.BlockingIOError, av.EOFError):
            while self._labels:
                yield graph.vpull(), self._labels.popleft()


class Display:
    """Makes 8-bit BGR in ordinary colours, with square pixels, the right way up.

    Args:
        samples: pictures from all along the video, asked for only if it has 16 bits.
    """

    def __init__(self, stream: Any, samples: Callable[[], Iterable[av.VideoFrame]]) -> None:
        self._stream, self._samples = stream, samples
        self._first_pixel_shape = stream.codec_context.sample_aspect_ratio
        self._converter = VideoReformatter()
        self._levels: Levels | None = None
        self._tone_map: tuple[tuple[Any, ...], Graph] | None = None

    def pixel_shape(self) -> Fraction:
        """A pixel's width over its height. The container's value holds until the codec's changes."""
        coded = self._stream.codec_context.sample_aspect_ratio
        shape = self._stream.sample_aspect_ratio if coded == self._first_pixel_shape else coded
        return shape if shape and 1 / _MOST_STRETCH <= shape <= _MOST_STRETCH else Fraction(1)

    def show(self, picture: av.VideoFrame, pixel_shape: Fraction) -> np.ndarray:
        image = self._colours(picture)
        if pixel_shape != 1:  # one side grows, so that no detail is lost
            shape = float(pixel_shape)
            size = round(picture.width * max(shape, 1)), round(picture.height / min(shape, 1))
            image = cv2.resize(image, size, interpolation=cv2.INTER_CUBIC)
        return np.ascontiguousarray(_upright(image, picture))

    def _colours(self, picture: av.VideoFrame) -> np.ndarray:
        if picture.color_trc in hdr.TRANSFERS:
            return self._tone_mapped(picture)
        if not _is_deep(picture):
            return self._converted(picture, "bgr24")
        if self._levels is None:
            self._levels = Levels(self._deep_values(each) for each in self._samples() if _is_deep(each))
        image = self._levels.to_8_bits(self._deep_values(picture))
        return cv2.cvtColor(image, cv2.COLOR_GRAY2BGR if image.ndim == 2 else cv2.COLOR_RGB2BGR)

    def _deep_values(self, picture: av.VideoFrame) -> np.ndarray:
        return self._converted(picture, "gray16le" if _is_grey(picture) else "rgb48le")

    def _converted(self, picture: av.VideoFrame, pixel_format: str) -> np.ndarray:
        return self._converter.reformat(picture, format=pixel_format, threads=1).to_ndarray()

    def _tone_mapped(self, picture: av.VideoFrame) -> np.ndarray:
        form = (*_form_of(picture), picture.color_trc, picture.color_primaries)
        if self._tone_map is None or self._tone_map[0] != form:
            with TemporaryDirectory(prefix="cd_buffer_") as folder:
                table = Path(folder, "tones.cube")
                table.write_text(
                    hdr.cube_file(picture.color_trc, picture.color_primaries != ColorPrimaries.BT709)
                )
                steps = ("format", {"pix_fmts": "gbrp10le"}), ("lut3d", {"file": str(table)})
                self._tone_map = form, _chain(picture, *steps)
        self._tone_map[1].push(picture)
        return self._converted(self._tone_map[1].vpull(), "bgr24")


def _upright(image: np.ndarray, picture: av.VideoFrame) -> np.ndarray:
    """Phones store a portrait video sideways, and that of the front camera mirrored."""
    a, b, c, d = _display_matrix(picture)
    image, across, down = (cv2.transpose(image), c, b) if abs(b) > abs(a) else (image, a, d)
    return image[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


def _display_matrix(picture: av.VideoFrame) -> list[int]:
    """a, b, c and d, by which the stored point (x, y) is shown at (a x + c y, b x + d y)."""
    # Not `picture.side_data`, whose cycle of references keeps each picture until Python collects garbage.
    matrix = SideDataContainer(picture).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    return [1, 0, 0, 1] if matrix is None else np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]].tolist()


def _is_grey(picture: av.VideoFrame) -> bool:
    return picture.format.name.startswith("gray")


def _is_deep(picture: av.VideoFrame) -> bool:
    """Whether it may hold a sensor's raw values. Ordinary video has up to 10 bits, or 12 in colour."""
    return picture.format.components[0].bits > (10 if _is_grey(picture) else 12)


def _form_of(picture: av.VideoFrame) -> tuple[Any, ...]:
    return picture.width, picture.height, picture.format.name, picture.colorspace, picture.color_range


def _chain(first: av.VideoFrame, *filters: tuple[str, dict[str, str]]) -> Graph:
    """FFmpeg's filters, with their options, for pictures of the form of `first`."""
    graph = Graph()
    graph.threads = 1
    source = "video_size={}x{}:pix_fmt={}:colorspace={}:range={}:time_base=1/25".format(*_form_of(first))
    steps = [graph.add(name, **options) for name, options in filters]
    graph.link_nodes(graph.add("buffer", source), *steps, graph.add("buffersink")).configure()
    return graph
