"""RTSP from a real server: MediaMTX, which conda-forge has as `mediamtx`."""

import base64
import hashlib
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fractions import Fraction
from itertools import count

import av
import numpy as np
import pytest

import footage

pytestmark = pytest.mark.skipif(not shutil.which("mediamtx"), reason="mediamtx is not on the PATH")
PASSWORD = "QZ/X@J"


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def camera(folder, port, number):
    """A server that asks for a password, and a picture of that number on /live. Leaving cuts its power."""
    hashed = base64.b64encode(hashlib.sha256(PASSWORD.encode()).digest()).decode()
    settings = {
        **dict.fromkeys(("rtmp", "hls", "webrtc", "srt"), False),
        "rtspAddress": f"127.0.0.1:{port}",
        "rtspTransports": ["tcp"],
        "authInternalUsers": [
            {"user": "any", "permissions": [{"action": "publish"}]},
            {"user": "admin", "pass": f"sha256:{hashed}", "permissions": [{"action": "read"}]},
        ],
        "paths": {"live": {}},
    }
    (folder / "server.yml").write_text(json.dumps(settings))
    sending, off = threading.Event(), threading.Event()
    environment = os.environ | {"MTX_MOQ": "no"}  # a key that only later versions know
    with (
        subprocess.Popen(["mediamtx", "server.yml"], cwd=folder, env=environment) as server,
        ThreadPoolExecutor(1) as thread,
    ):
        try:
            wait_for(lambda: is_listening(port) or server.poll() is not None)
            publisher = thread.submit(publish, port, number, sending, off)
            wait_for(lambda: sending.is_set() or publisher.done())
            assert sending.is_set(), publisher.exception()
            yield
        finally:
            off.set()
            server.kill()


def publish(port, number, sending, off):
    with av.open(f"rtsp://127.0.0.1:{port}/live", "w", "rtsp", options={"rtsp_transport": "tcp"}) as output:
        stream = output.add_stream("libx264", 25, {"preset": "ultrafast", "tune": "zerolatency", "g": "5"})
        stream.width, stream.height = 64, 48
        for index in count():
            picture = av.VideoFrame.from_ndarray(footage.numbered(number), "bgr24")
            picture.pts, picture.time_base = index, Fraction(1, 25)
            output.mux(stream.encode(picture))
            sending.set()
            if off.wait(0.04):
                return


def test_a_camera_that_loses_power_is_reconnected(predict, tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    url, stored = f"rtsp://admin:{PASSWORD}@127.0.0.1:{port}/live", tmp_path / "out/detections.json"
    with ThreadPoolExecutor(1) as thread:
        with camera(tmp_path, port, 5):
            run = thread.submit(
                predict, url, "out", "--method", "none", "--max-frames", 50, "--export", "coco"
            )
            wait_for(lambda: run.done() or (stored.exists() and stored.read_text().count("\n") > 5))
        time.sleep(0.5)
        with camera(tmp_path, port, 20):
            entries = run.result(60)["frames"]
    printed = capsys.readouterr().out
    assert f"Lost rtsp://127.0.0.1:{port}/live" in printed and "QZ" not in printed
    seen = [footage.number_of(frame.image) for frame in footage.frames_of(tmp_path / "out/coco")]
    before = seen.count(5)
    assert seen == [5] * before + [20] * (50 - before) and 0 < before < 50
    times = [entry["time"] for entry in entries]
    assert np.diff(times).min() > 0 and np.diff(times)[before - 1] > 0.5
    written = [moment for moment, _ in footage.pictures_in(tmp_path / "out/video.mp4")]
    assert written == pytest.approx(times, abs=1e-3)
