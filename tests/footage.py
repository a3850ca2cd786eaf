"""Small videos, and servers on 127.0.0.1 that send them."""

import re
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from fractions import Fraction
from http.server import BaseHTTPRequestHandler
from itertools import count

import av
import cv2
import numpy as np
import pytest

from cd_buffer_d2 import UserError
from cd_buffer_d2.video.encoding import VideoWriter
from cd_buffer_d2.video.frame import Position
from cd_buffer_d2.video.inputs import find_clips
from cd_buffer_d2.video.reading import Reader
from cd_buffer_d2.video.sound import SoundTrack

MILLISECOND = Fraction(1, 1000)


def numbered(number, size=(64, 48)):
    """A frame whose brightness tells its number, up to 24, through any lossy codec."""
    return np.full((size[1], size[0], 3), 10 * (number % 25), np.uint8)


def number_of(image):
    return round(float(np.median(image)) / 10)


def write_video(
    path, images, times=None, codec="libx264", sound=None, options=None, turned=0, sound_from=0, encoder=None
):
    """Ten frames a second unless `times` are given. `sound` is (seconds, start of a tone that lasts 0.2)."""
    times = [index / 10 for index in range(len(images))] if times is None else times
    with av.open(str(path), "w", container_options=options or {}) as file:
        stream = file.add_stream(codec, 10, encoder)
        stream.height, stream.width = images[0].shape[:2]
        stream.pix_fmt = {"mjpeg": "yuvj420p", "png": "rgb24"}.get(codec, "yuv420p")
        stream.codec_context.time_base = Fraction(1, 10) if str(path).endswith(".avi") else MILLISECOND
        if turned:
            stream.set_display_rotation(turned)
        if sound:
            audio, clock = file.add_stream("aac", 16000, layout="mono"), np.arange(sound[0] * 16000) / 16000
            wave = np.sin(2 * np.pi * 440 * clock) * (abs(clock - sound[1] - 0.1) < 0.1) / 2
            samples = av.AudioFrame.from_ndarray(wave[None].astype(np.float32), "fltp", "mono")
            samples.rate, samples.pts = 16000, 16000 * sound_from
            file.mux([*audio.encode(samples), *audio.encode(None)])
        for image, moment in [*zip(images, times, strict=True), (None, None)]:
            frame = None if image is None else av.VideoFrame.from_ndarray(image, "bgr24")
            if frame:
                frame.pts, frame.time_base = round(moment * 1000), MILLISECOND
            for packet in stream.encode(frame):
                packet.duration = round(Fraction(1, 10) / packet.time_base)
                file.mux(packet)
    return path


def write_pictures(path, pictures, codec="libx264", prepare=lambda stream: None, **settings):
    """Ten of PyAV's frames a second, in their own pixel format. `settings` are the encoder's."""
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, 10)
        first = pictures[0]
        stream.width, stream.height, stream.pix_fmt = first.width, first.height, first.format.name
        for name, value in settings.items():
            setattr(stream.codec_context, name, value)
        prepare(stream)
        for number, picture in enumerate(pictures):
            picture.pts, picture.time_base = number, Fraction(1, 10)
            file.mux(stream.encode(picture))
        file.mux(stream.encode(None))
    return path


def trim(path, trimmed, seconds):
    """As `ffmpeg -ss SECONDS -i path -c copy trimmed` does: earlier frames stay in the file, hidden."""
    with av.open(str(path)) as whole, av.open(str(trimmed), "w") as part:
        stream = part.add_stream_from_template(whole.streams.video[0])
        for packet in whole.demux(video=0):
            if packet.size:
                shift = round(seconds / packet.time_base)
                packet.pts, packet.dts, packet.stream = packet.pts - shift, packet.dts - shift, stream
                part.mux(packet)
    return trimmed


def damage(path, number):
    """Fills the frame of that number with zeros."""
    with av.open(str(path)) as file:
        packet = list(file.demux())[number]
    content = bytearray(path.read_bytes())
    content[packet.pos : packet.pos + packet.size] = bytes(packet.size)
    path.write_bytes(content)


def pictures_in(path):
    """Each frame's time and BGR image."""
    with av.open(str(path)) as file:
        return [(frame.time, frame.to_ndarray(format="bgr24")) for frame in file.decode(video=0)]


def loud_span(path):
    """When the first and the last loud sample are heard."""
    with av.open(str(path)) as file:
        loud = [
            part.time + np.flatnonzero(abs(part.to_ndarray()[0]) > 0.1) / part.rate
            for part in file.decode(audio=0)
        ]
    return np.concatenate(loud)[[0, -1]].tolist()


def frames_of(name, sound=None, patience=0, stride=1):
    return Reader(find_clips(str(name)), Position(), lambda _: sound, patience, stride).frames(
        threading.Event()
    )


def until_it_breaks(frames, complaint):
    read = []
    with pytest.raises(UserError, match=complaint):
        for frame in frames:
            read.append(frame)
    return read


def copy_of(name, path):
    sound = SoundTrack(path.with_suffix(".pcm"))
    frames = list(frames_of(name, sound))
    writer = VideoWriter(path, frames[0].image.shape[1::-1], frames[0].duration)
    for frame in frames:
        writer.write(frame.image, frame)
    writer.finish(sound)
    return path


@contextmanager
def serving(handler, tls=None, **settings):
    """Yields host:port. The handler finds `settings`, and a counter `connections`, on its server."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        vars(server).update(settings, connections=count(), daemon_threads=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


class MotionJpeg(BaseHTTPRequestHandler):
    """A webcam that sends `lengths[n]` frames on its connection n, `pause` seconds apart, and hangs up."""

    def log_message(self, *_):
        """Its log would show the password in a path."""

    def do_GET(self):
        lengths, connection = self.server.lengths, next(self.server.connections)
        if connection >= len(lengths):
            return self.send_error(503)
        self.send_response(200)
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        self.end_headers()
        with suppress(ConnectionError):
            for number in range(sum(lengths[:connection]), sum(lengths[: connection + 1])):
                picture = cv2.imencode(".jpg", numbered(number))[1].tobytes()
                heading = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(picture)
                self.wfile.write(heading + picture + b"\r\n")
                time.sleep(self.server.pause)
        time.sleep(getattr(self.server, "linger", 0))


class ImpatientFileServer(BaseHTTPRequestHandler):
    """Serves `content` from any offset, but hangs up after 100 kB."""

    def do_GET(self):
        content, start = self.server.content, int(re.search(r"\d+", self.headers["Range"])[0])
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content[start : start + 100_000])


class LivePlaylist(BaseHTTPRequestHandler):
    """HLS that offers one more of its `segments` every `seconds`, and the latest three at a time."""

    def do_GET(self):
        server = self.server
        if self.path.endswith(".ts"):
            content = server.segments[int(self.path[1:-3])]
        else:
            began = vars(server).setdefault("began", time.monotonic())
            end = min(1 + int((time.monotonic() - began) / server.seconds), len(server.segments))
            start = max(end - 3, 0)
            lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{start}"]
            lines += [f"#EXTINF:{server.seconds},\n{number}.ts" for number in range(start, end)]
            content = "\n".join(lines + ["#EXT-X-ENDLIST"] * (end == len(server.segments)) + [""]).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


class Rtsp(socketserver.StreamRequestHandler):
    """An IP camera (RFC 2326, 6184) that sends `length` frames of H.264 and a tone over TCP, and hangs up."""

    DESCRIPTION = (
        "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=camera\r\nt=0 0\r\n"
        "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:0\r\n"
        "m=audio 0 RTP/AVP 97\r\na=rtpmap:97 L16/8000/1\r\na=control:1\r\n"
    )

    def handle(self):
        with suppress(ConnectionError):
            while request := "".join(iter(lambda: self.rfile.readline().decode().strip("\r\n"), "")):
                headers = f"CSeq: {re.search(r'CSeq: ([0-9]+)', request)[1]}\r\nSession: 1\r\n"
                body = self.DESCRIPTION if request.startswith("DESCRIBE") else ""
                if channels := re.search(r"interleaved=\d-\d", request):
                    headers += f"Transport: RTP/AVP/TCP;unicast;{channels[0]}\r\n"
                self.wfile.write(
                    f"RTSP/1.0 200 OK\r\n{headers}Content-Length: {len(body)}\r\n\r\n{body}".encode()
                )
                if request.startswith("PLAY"):
                    return self.play()

    def play(self):
        encoder = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height, encoder.pix_fmt, encoder.framerate = 64, 48, "yuv420p", 25
        encoder.options = {"preset": "ultrafast", "tune": "zerolatency", "threads": "1"}
        tone, sent = (16000 * np.sin(np.arange(320) * np.pi / 8)).astype(">i2").tobytes(), count()
        for number in range(self.server.length):
            (packet,) = encoder.encode(av.VideoFrame.from_ndarray(numbered(number), "bgr24"))
            units = re.split(b"\0?\0\0\1", bytes(packet))[1:]
            for unit in units:
                self.send(0, 96 + 128 * (unit is units[-1]), next(sent), 3600 * number, unit)
            self.send(2, 97, number, 320 * number, tone)
            time.sleep(self.server.pause)

    def send(self, channel, kind, sequence, stamp, payload):
        heading = struct.pack(
            ">cBHBBHII", b"$", channel, 12 + len(payload), 128, kind, sequence, stamp, channel
        )
        self.wfile.write(heading + payload)
