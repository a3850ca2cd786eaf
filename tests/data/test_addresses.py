"""No part of a camera's password is ever shown. Nothing here connects."""

import random
import re
from urllib.parse import unquote, urlsplit

import pytest

from cd_buffer_d2 import UserError
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.addresses import Address, shown
from cd_buffer_d2.video.sampling import as_image_set

FORMS = [
    "rtsp://admin:{}@127.0.0.1:554/stream1",
    "rtsp://admin:{}@camera.example/live?channel=1",
    "rtsp://admin:{}@camera",
    "rtsp://127.0.0.1/user=admin&password={}&channel=1&stream=0.sdp",
    "rtsp://camera.example:554/user=admin_password={}_channel=1_stream=0.sdp",
    "http://camera/videostream.cgi?user=admin&pwd={}",
    "http://camera/video;pw={}",
    "rtsp:/admin:{}@127.0.0.1/live",
    "admin:{}@127.0.0.1/live",
]


def passwords():
    """Capitals, which no form holds, between the signs that URLs reserve."""
    generator = random.Random(0)
    for _ in range(300):
        parts = [generator.choice(["QZ", "X9J", "K.W", "77"]) for _ in range(generator.randint(1, 4))]
        yield "".join(part + generator.choice(["", *"//@:?#&!= "]) for part in parts)


@pytest.mark.parametrize("form", FORMS)
def test_no_part_of_a_password_is_shown(form):
    assert [each for each in passwords() if re.search("[A-Z]|77", shown(form.format(each)))] == []


def test_a_name_keeps_what_is_harmless():
    assert shown("rtsp://admin:a/b@127.0.0.1:554/stream1?token=c") == "rtsp://127.0.0.1:554/stream1"
    assert shown("clips/12:30.mp4") == "clips/12:30.mp4"


@pytest.mark.parametrize("password", ["a/b", "12/34", "a@b/c", "a?b#c", "a:b"])
def test_the_server_and_the_password_reach_ffmpeg_whole(password):
    parts = urlsplit(Address.of(f"rtsp://admin:{password}@127.0.0.1:554/live?channel=1").location)
    assert (unquote(parts.password), parts.hostname, parts.query) == (password, "127.0.0.1", "channel=1")


@pytest.mark.parametrize("read", [load_dataset, as_image_set])
def test_a_url_as_a_dataset_is_refused_without_its_password(read):
    with pytest.raises(UserError, match="only --input takes") as refusal:
        read("rtsp://admin:QZ/X+J@127.0.0.1/live")
    assert not re.search("QZ|X|J", str(refusal.value))
