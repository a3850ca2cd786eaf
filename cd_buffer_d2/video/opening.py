"""Opening a video file or URL, and what its header says."""

import logging
import os
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from tempfile import NamedTemporaryFile
from typing import Any, Literal

import av
from av.container import InputContainer

from ..errors import UserError

logger = logging.getLogger(__name__)

_SILENCE_SECONDS = 10.0  # a connection that sends nothing for so long is broken
_PLAYLIST_SILENCE_SECONDS = 30.0  # HLS is silent while a whole segment is recorded
_NETWORK = {
    "rtsp_flags": "prefer_tcp",  # UDP loses parts of frames
    "analyzeduration": "1000000",  # microseconds before the first frame
    "reconnect": "1",  # web servers hang up on a slow reader of a file
}
_CHECKS_RTSPS = (62, 12)  # FFmpeg 8.1's libavformat. Earlier ones may ignore the option.
_URL_MEND = "Check the address, and that the server is running."


class BrokenVideo(UserError):
    """A video that does not open, or that ends too soon."""


@dataclass(frozen=True)
class Clip:
    kind: Literal["image", "video", "url", "camera"]
    location: str
    name: str  # what is shown and stored: the path below the input's folder, or a URL without its secrets
    check_certificate: bool = False


def open_file(path: str) -> InputContainer:
    # The prefix keeps FFmpeg from taking "12:30.mp4" for a URL.
    return _open(f"file:{os.path.abspath(path)}", path, "Is it a whole video file?")


def open_url(clip: Clip) -> InputContainer:
    url, name = clip.location, clip.name
    options, mend = _NETWORK | {"tls_verify": str(int(clip.check_certificate))}, _URL_MEND
    if clip.check_certificate:
        if url.lower().startswith("rtsps") and av.library_versions["libavformat"] < _CHECKS_RTSPS:
            raise UserError("This FFmpeg cannot check an RTSPS certificate. Run: pip install --upgrade av")
        mend += " Its certificate must be trusted, or be in the file that SSL_CERT_FILE names."
        if trusted := ssl.get_default_verify_paths().cafile:
            options["ca_file"] = trusted
    silence = _PLAYLIST_SILENCE_SECONDS if ".m3u" in url.lower() else _SILENCE_SECONDS
    connect = partial(_open, url, name, mend, options=options, timeout=silence)
    video = connect()
    if not has_format(video, "mp4") or is_live(video):
        return video
    with video:
        readable = _has_a_packet(video)
    if readable:
        return connect()
    # Its index is at its end, and a simple server cannot go back from there to the frames.
    with NamedTemporaryFile(prefix="cd_buffer_") as copy, connect(format="data") as download:
        try:
            copy.writelines(download.demux())
        except av.FFmpegError as error:
            raise BrokenVideo(f"The download of {name} broke off: {error.strerror}. {_URL_MEND}") from None
        copy.flush()
        return _open(copy.name, name, _URL_MEND)  # an open file outlasts its name


def is_live(video: InputContainer) -> bool:
    """Whether what a URL sends has no known end."""
    if has_format(video, "hls") or has_format(video, "rtsp"):
        return not video.duration
    return (video.size or 0) <= 0 and not stated_end(video)


def holds_one_picture(path: str) -> bool:
    """Tells a JPEG under an unusual name from a Motion JPEG video, which begins in the same way."""
    with open_file(path) as video:
        if video.metadata.get("major_brand") in (
            "heic",
            "heix",
            "mif1",
            "avif",
        ):  # FFmpeg would give one tile
            return True
        if not video.format.name.endswith(("image2", "mjpeg", "_pipe", "gif", "apng")):
            return False
        return sum(packet.size > 0 for packet, _ in zip(video.demux(video=0), range(2), strict=False)) == 1


def estimated_frames(video: InputContainer) -> int | None:
    """Good for a progress bar, and for nothing else."""
    rate = picture_stream(video).average_rate
    return round(video.duration / av.time_base * rate) if video.duration and rate else None


def _open(location: str, name: str, mend: str, **settings: Any) -> InputContainer:
    try:
        video = av.open(location, "r", metadata_errors="ignore", **settings)
    except av.FFmpegError as error:  # its full text would show the URL's password
        cause = "it does not answer" if isinstance(error, av.error.ExitError) else error.strerror
        raise BrokenVideo(f"Cannot open {name}: {cause}. {mend}") from None
    if "format" not in settings and (not video.streams.video or picture_stream(video).codec_context is None):
        video.close()
        raise BrokenVideo(f"{name} has no pictures that FFmpeg can decode. Give a video or an image.")
    return video


def _has_a_packet(video: InputContainer) -> bool:
    try:
        return next(video.demux()).size > 0
    except av.FFmpegError:
        return False


def picture_stream(video: InputContainer) -> Any:
    return video.streams.best("video") or video.streams.video[0]  # not a cover picture


def has_format(video: InputContainer, format_name: str) -> bool:
    return format_name in video.format.name.split(",")


def packets_of(video: InputContainer, *streams: Any) -> Iterator[av.Packet]:
    """Of `streams` or of all, and at the end an empty one for each, which empties its decoder."""
    try:
        yield from video.demux(*streams)
    except IndexError:  # PyAV raises this after those, if it has passed over a stream that began in mid-file
        name = video.name.removeprefix("file:") if video.name.startswith("file:") else "The input"
        logger.warning("%s has a track, such as sound, that starts midway. That track is left out.", name)


def stated_end(video: InputContainer) -> float | None:
    """The last timestamp that the header promises, in seconds. Other formats' durations are guesses."""
    stream = picture_stream(video)
    if has_format(
        video, "avi"
    ):  # its "frames" are ticks of the clock; FFmpeg shortens the duration of a cut file
        return float(stream.frames * stream.time_base) if stream.frames < 2**30 else None
    if has_format(video, "mp4"):
        return float(((stream.start_time or 0) + (stream.duration or 0)) * stream.time_base)
    if any(has_format(video, name) for name in ("matroska", "flv", "mxf")):
        return (video.duration or 0) / av.time_base
    return None
