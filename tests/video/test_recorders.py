"""What recorders and broadcasts really write loses no frame."""

import time
from fractions import Fraction

import av
import numpy as np
import pytest

import footage
from cd_buffer_d2.video.identity import digest_of
from cd_buffer_d2.video.inputs import find_clips
from footage import copy_of, frames_of, number_of, numbered, write_video

TEN = [numbered(number) for number in range(10)]


def test_a_folder_gives_a_recorders_files_and_names_what_it_leaves_out(tmp_path, caplog):
    write_video(tmp_path / "a.h264", TEN).rename(tmp_path / "camera.264")
    for name in ("raw.dng", "clip.odd", ".DS_Store", *(f"{number}.txt" for number in range(12))):
        (tmp_path / name).touch()
    assert [number_of(frame.image) for frame in frames_of(tmp_path)] == list(range(10))
    assert all(words in caplog.text for words in ("raw.dng", "clip.odd", "9.txt and 2 more .txt files"))
    assert "DS_Store" not in caplog.text and "camera.264" not in caplog.text

    (tmp_path / "images").mkdir()
    (tmp_path / "images/a.png").touch()
    assert [clip.name for clip in find_clips(str(tmp_path))] == ["a.png"]
    assert "camera.264 (only" in caplog.text and "a.png" not in caplog.text


@pytest.mark.parametrize("declared", [True, False], ids=["declared", "new stream"])
def test_sound_that_starts_in_the_middle_loses_no_frame(tmp_path, caplog, declared):
    """Later than FFmpeg looks when it opens the file."""
    images = [numbered(number) for number in range(120)]
    if declared:
        write_video(tmp_path / "a.ts", images, sound=(2, 0.5), sound_from=10)
    else:
        padding = (b"\x47\x1f\xff\x10" + bytes(184)) * 3000  # FFmpeg also searches the end
        first = write_video(tmp_path / "1.ts", images[:100]).read_bytes()
        times = [number / 10 for number in range(100, 120)]
        second = write_video(tmp_path / "2.ts", images[100:], times, sound=(2, 0.5), sound_from=10)
        (tmp_path / "a.ts").write_bytes(first + second.read_bytes() + padding + first)
    copy = copy_of(tmp_path / "a.ts", tmp_path / "copy.mp4")
    expected = [number % 25 for number in (*range(120), *range(0 if declared else 100))]
    assert [number_of(frame.image) for frame in frames_of(tmp_path / "a.ts")] == expected
    assert len(footage.pictures_in(copy)) == len(expected)
    assert ("That track is left out" in caplog.text) != declared
    if declared:
        assert footage.loud_span(copy) == pytest.approx([10.5, 10.7], abs=0.1)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts"])
def test_a_gap_of_seven_hours_is_shortened_in_the_video_alone(tmp_path, name):
    times = [number / 10 + 7 * 3600 * (number >= 5) for number in range(10)]
    options = {"video_track_timescale": "1000"} if name == "a.mp4" else {}
    path = write_video(tmp_path / name, TEN, times, options=options, encoder={"bf": "0"})
    if name != "a.ts":  # where a leap means that the clock has started afresh
        assert [frame.time for frame in frames_of(path)] == pytest.approx(times)
    written = footage.pictures_in(copy_of(path, tmp_path / "copy.mp4"))
    assert len(written) == 10 and written[-1][0] < 2


def test_a_stride_keeps_true_numbers_and_times(tmp_path):
    write_video(tmp_path / "a.mp4", TEN)
    write_video(tmp_path / "b.mp4", TEN[:5])
    read = [
        (frame.clip, frame.index, frame.time, number_of(frame.image))
        for frame in frames_of(tmp_path, stride=4)
    ]
    assert read == [(0, 0, 0, 0), (0, 4, 0.4, 4), (0, 8, 0.8, 8), (1, 0, 0, 0), (1, 4, 0.4, 4)]


def hls_segments(folder, count):
    """Of one second, in 25 frames."""
    options = {"hls_time": "1", "hls_list_size": "0"}
    with av.open(str(folder / "a.m3u8"), "w", "hls", options=options) as playlist:
        stream = playlist.add_stream("libx264", 25, {"g": "25", "sc_threshold": "0", "bf": "0"})
        stream.width, stream.height = 64, 48
        for number in range(25 * count):
            picture = av.VideoFrame.from_ndarray(numbered(number), "bgr24")
            picture.pts, picture.time_base = number, Fraction(1, 25)
            playlist.mux(stream.encode(picture))
        playlist.mux(stream.encode(None))
    return [(folder / f"a{number}.ts").read_bytes() for number in range(count)]


def test_live_hls_drops_nothing_for_a_model_that_is_faster_than_the_stream(tmp_path):
    with footage.serving(footage.LivePlaylist, segments=hls_segments(tmp_path, 4), seconds=1) as address:
        frames = [
            time.sleep(0.008) or frame for frame in frames_of(f"http://{address}/live.m3u8", patience=5)
        ]
    assert [number_of(frame.image) for frame in frames] == list(range(25)) * 4
    assert np.diff([frame.time for frame in frames]) == pytest.approx(0.04)


def test_an_input_is_known_by_its_content_and_its_channel(tmp_path, monkeypatch):
    monkeypatch.setattr("cd_buffer_d2.video.identity._BUDGET", 0)
    content = np.random.default_rng(0).bytes(100_000)
    for folder, version in (("first", content), ("moved", content), ("other", content[:-1] + b"!")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.mp4").write_bytes(version)

    def digest(name):
        return digest_of(find_clips(str(name)))

    assert digest(tmp_path / "first") == digest(tmp_path / "moved") != digest(tmp_path / "other")
    for url in (
        "rtsp://me:{}@127.0.0.1/live?channel={}",
        "rtsp://127.0.0.1/user=me_password={}_channel={}.sdp",
    ):
        assert digest(url.format("old", 1)) == digest(url.format("new", 1)) != digest(url.format("old", 2))
