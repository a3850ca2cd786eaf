"""--check-certificate, against servers on 127.0.0.1 with certificates of their own."""

import shutil
import ssl
import subprocess
import threading

import pytest

import footage
from cd_buffer_d2 import UserError
from cd_buffer_d2.video.frame import Position
from cd_buffer_d2.video.inputs import find_clips
from cd_buffer_d2.video.reading import Reader

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificates")


def certified(file):
    """A server's context, whose certificate and key are in `file`."""
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=127.0.0.1"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "-"]
    file.write_bytes(subprocess.run([*words.split(), *names], capture_output=True, check=True).stdout)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file)
    return context


def frames_from(url, check):
    return Reader(find_clips(url, check_certificate=check), Position(), patience=2).frames(threading.Event())


@pytest.mark.parametrize(
    ("scheme", "camera", "settings"),
    [("https", footage.MotionJpeg, {"lengths": [9, 9]}), ("rtsps", footage.Rtsp, {"length": 40})],
)
def test_a_cameras_own_certificate_works_unchecked_with_a_warning_or_checked_once_trusted(
    tmp_path, monkeypatch, caplog, scheme, camera, settings
):
    monkeypatch.setattr(Reader, "_live", lambda self, clip, connect, began: connect(Position()))
    with footage.serving(camera, certified(tmp_path / "own.pem"), pause=0, **settings) as address:
        url = f"{scheme}://me:QZXJ@{address}/live"
        with pytest.raises(UserError, match="certificate"):
            next(frames_from(url, check=True))
        assert next(frames_from(url, check=False)).image.shape == (48, 64, 3)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "own.pem"))
        if scheme == "https" or footage.av.library_versions["libavformat"] >= (62, 12):
            assert next(frames_from(url, check=True)).image.shape == (48, 64, 3)
    assert caplog.text.count("is not checked") == 1 and "QZXJ" not in caplog.text


def test_a_reconnect_is_checked_too(tmp_path, monkeypatch):
    context = certified(tmp_path / "own.pem")
    certified(tmp_path / "other.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "own.pem"))

    class Replaced(footage.MotionJpeg):
        def do_GET(self):
            context.load_cert_chain(tmp_path / "other.pem")
            super().do_GET()

    with footage.serving(Replaced, context, lengths=[3, 3], pause=0) as address:
        reader = Reader(find_clips(f"https://{address}/", check_certificate=True), Position(), patience=0.1)
        footage.until_it_breaks(reader.frames(threading.Event()), "stopped after 3 frames")
