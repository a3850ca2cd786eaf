"""Finding, reading and writing videos, without a model."""

import functools
import time
from http.server import SimpleHTTPRequestHandler

import av
import cv2
import numpy as np
import pytest
from PIL import Image

import footage
from cd_buffer_d2 import UserError
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.video import opening
from cd_buffer_d2.video.encoding import VideoWriter
from cd_buffer_d2.video.frame import Frame
from cd_buffer_d2.video.inputs import find_clips
from cd_buffer_d2.video.sampling import as_image_set
from cd_buffer_d2.video.sound import SoundTrack
from footage import copy_of, frames_of, number_of, numbered, until_it_breaks, write_video

TWENTY = [numbered(number) for number in range(20)]
NOISE = list(np.random.default_rng(0).integers(0, 256, (20, 96, 128, 3), np.uint8))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("12:30 %d.mp4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.ts", "libx264"),
        ("a.flv", "libx264"),
        ("a.avi", "mjpeg"),
        ("a.h264", "libx264"),
    ],
)
def test_every_frame_is_read_at_its_time(tmp_path, name, codec):
    sound = None if name.endswith("h264") else (5, 0)  # outlasts the pictures
    frames = list(frames_of(write_video(tmp_path / name, TWENTY, codec=codec, sound=sound)))
    assert [number_of(frame.image) for frame in frames] == list(range(20))
    assert frames[0].time == 0
    assert np.diff([frame.time for frame in frames[1:]]) == pytest.approx(
        0.1 if sound else 0.04
    )  # a bare stream has no rate


def test_a_trimmed_video_is_not_called_damaged(tmp_path):
    trimmed = footage.trim(write_video(tmp_path / "a.mp4", TWENTY), tmp_path / "v.mp4", 1.4)
    assert cv2.VideoCapture(str(trimmed)).get(cv2.CAP_PROP_FRAME_COUNT) == 20
    assert [number_of(frame.image) for frame in frames_of(trimmed)] == list(range(14, 20))


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "mjpeg")])
@pytest.mark.parametrize("share", [0.5, 0.8])
def test_a_video_that_is_cut_short_is_reported_after_its_frames(tmp_path, name, codec, share):
    options = {"movflags": "faststart"} if name == "a.mp4" else {}
    path = write_video(tmp_path / name, NOISE, codec=codec, options=options)
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size)])
    assert len(until_it_breaks(frames_of(path), "cut short")) == pytest.approx(20 * share, abs=4)


def test_a_damaged_frame_is_reported_and_the_rest_are_read(tmp_path):
    path = write_video(tmp_path / "a.avi", TWENTY, codec="mjpeg")
    footage.damage(path, 5)
    frames = list(frames_of(path))
    assert [frame.error or number_of(frame.image) for frame in frames if frame.index != 5] == [
        *range(5),
        *range(6, 20),
    ]
    assert "damaged frame" in frames[5].error


def test_timestamps_that_start_afresh_go_on_rising(tmp_path):
    part = write_video(tmp_path / "a.ts", TWENTY).read_bytes()
    (tmp_path / "joined.ts").write_bytes(part + part)
    assert [frame.time for frame in frames_of(tmp_path / "joined.ts")] == pytest.approx(np.arange(40) / 10)


@pytest.mark.parametrize(
    ("name", "count", "kind"), [("a.mjpeg", 8, "video"), ("a", 2, "video"), ("a.jfif", 1, "image")]
)
def test_motion_jpeg_is_told_from_a_still(tmp_path, name, count, kind):
    (tmp_path / name).write_bytes(
        b"".join(cv2.imencode(".jpg", image)[1].tobytes() for image in TWENTY[:count])
    )
    assert find_clips(str(tmp_path / name))[0].kind == kind
    assert [number_of(frame.image) for frame in frames_of(tmp_path / name)] == list(range(count))


def test_an_image_with_several_pictures_gets_a_warning(tmp_path, caplog):
    first, second = map(Image.fromarray, TWENTY[:2])
    first.save(tmp_path / "a.tiff", save_all=True, append_images=[second])
    assert len(list(frames_of(tmp_path / "a.tiff"))) == 1
    assert "only the first is read" in caplog.text


def test_a_phones_video_is_turned_upright_as_opencv_turns_it(tmp_path):
    image = numbered(2)
    image[:16, :16] = 255
    path = write_video(tmp_path / "a.mp4", [image] * 2, turned=90)
    ours, theirs = next(frames_of(path)).image, cv2.VideoCapture(str(path)).read()[1]
    assert ours.shape == (64, 48, 3)
    assert cv2.absdiff(ours, theirs).mean() < 2


def test_what_is_no_video_is_refused(tmp_path):
    (tmp_path / "a.mp4").write_bytes(b"no video")
    with pytest.raises(UserError, match=r"Cannot open .*a\.mp4"):
        find_clips(str(tmp_path / "a.mp4"))
    with pytest.raises(UserError, match="no file or folder"):
        find_clips(str(tmp_path / "*.png"))


def test_folders_and_patterns_reach_subfolders_in_natural_order(tmp_path):
    for name in (
        "b/10.png",
        "b/9.png",
        "a.jpg",
        "b/c/d.mp4",
        "b/notes.txt",
        ".hidden/e.png",
        "out/images/a.jpg",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b/loop").symlink_to(tmp_path)

    def names(pattern):
        return [clip.name for clip in find_clips(f"{tmp_path}/{pattern}", leave_out=[tmp_path / "out"])]

    assert names("") == ["a.jpg", "b/9.png", "b/10.png", "b/c/d.mp4"]
    assert names("*/*.png") == ["9.png", "10.png"]
    (tmp_path / "b/loop").unlink()
    assert names("**/*.[jm]*") == ["a.jpg", "b/c/d.mp4"]


def test_the_output_is_h264_with_the_inputs_timing_and_sound(tmp_path):
    times = [0, 0.1, 0.15, 0.6, 0.64, 1.5, 1.6]
    copy = copy_of(write_video(tmp_path / "a.mp4", TWENTY[:7], times, sound=(3, 0.7)), tmp_path / "b.mp4")
    assert [moment for moment, _ in footage.pictures_in(copy)] == pytest.approx(times)
    assert footage.loud_span(copy) == pytest.approx([0.7, 0.9], abs=0.01)
    with av.open(str(copy)) as file:
        assert [stream.codec_context.name for stream in file.streams] == ["h264", "aac"]
        assert file.streams.video[0].format.name == "yuv420p"
        assert file.duration / 1e6 < 2.5  # the sound ends with the last picture
    assert copy.read_bytes().index(b"moov") < copy.read_bytes().index(b"mdat")


def test_an_odd_size_loses_no_pixel_and_colours_hold(tmp_path):
    image = np.full((721, 1281, 3), (40, 90, 200), np.uint8)
    image[-1] = image[:, -1] = 255
    copy = copy_of(write_video(tmp_path / "a.mov", [image], codec="png"), tmp_path / "b.mp4")
    ((_, written),) = footage.pictures_in(copy)
    assert written.shape == (722, 1282, 3)
    assert written[720].mean() > 240 and written[:, 1280].mean() > 240
    assert written[300, 300] == pytest.approx([40, 90, 200], abs=4)


def test_a_change_of_size_keeps_the_shape_of_things(tmp_path):
    writer = VideoWriter(tmp_path / "a.mp4", (64, 48), 0.1)
    writer.write(numbered(20, (96, 96)), Frame(None, time=0))
    writer.finish(SoundTrack(tmp_path / "silent"))
    ((_, written),) = footage.pictures_in(tmp_path / "a.mp4")
    assert (number_of(written[:, :48]), number_of(written[:, 48:])) == (20, 0)


def test_a_source_video_gives_frames_from_all_along_it(tmp_path):
    path = write_video(tmp_path / "clear.mp4", [numbered(index // 8) for index in range(200)])
    numbers = [number_of(read_frame(record)) for record in load_dataset(as_image_set(path)).records]
    assert len(numbers) == 64 and set(numbers) == set(range(25))
    first = as_image_set(path)
    assert as_image_set(write_video(path, TWENTY)) != first
    assert as_image_set("kitti_val+fog=50") == "kitti_val+fog=50"


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_a_file_on_a_plain_web_server_loses_no_frame(tmp_path, name):
    write_video(tmp_path / name, NOISE * 3)  # too large for FFmpeg's buffer, with the MP4's index at its end
    with footage.serving(functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)) as address:
        frames = frames_of(f"http://{address}/{name}")
        first = next(frames)
        time.sleep(0.1)
        assert [frame.index for frame in (first, *frames)] == list(range(60))
        with pytest.raises(UserError, match=rf"Cannot open http://{address}/b\.mp4: .*404") as refusal:
            next(frames_of(f"http://me:secret@{address}/b.mp4?token=secret"))
    assert "secret" not in str(refusal.value)


def test_a_file_is_read_on_after_its_server_hangs_up(tmp_path):
    content = write_video(tmp_path / "a.mp4", NOISE * 3).read_bytes()
    assert len(content) > 200_000
    with footage.serving(footage.ImpatientFileServer, content=content) as address:
        read = [frame.image for frame in frames_of(f"http://{address}/a.mp4")]
    assert np.array_equal(read, [frame.image for frame in frames_of(tmp_path / "a.mp4")])


def test_a_live_input_that_falls_silent_counts_as_broken(monkeypatch):
    monkeypatch.setattr(opening, "_SILENCE_SECONDS", 0.5)
    with footage.serving(footage.MotionJpeg, lengths=[40], pause=0, linger=30) as address:
        start = time.monotonic()
        until_it_breaks(frames_of(f"http://{address}/"), "stopped after")
    assert time.monotonic() - start < 15


def test_a_live_input_drops_and_counts_what_a_slow_reader_cannot_take():
    with footage.serving(footage.MotionJpeg, lengths=[100], pause=0.005) as address:
        slowly = (time.sleep(0.1) or frame for frame in frames_of(f"http://{address}/"))
        frames = until_it_breaks(slowly, "stopped after 100 frames")
    assert len(frames) < 50
    assert [frame.dropped + 1 for frame in frames] == np.diff([-1, *(f.index for f in frames)]).tolist()
    assert (frames[0].index, frames[-1].index) == (0, 99)
    assert all(number_of(frame.image) == frame.index % 25 for frame in frames)


def test_a_live_input_that_breaks_is_reconnected_until_it_stays_away(caplog):
    with footage.serving(footage.MotionJpeg, lengths=[5, 5], pause=0.02) as address:
        frames = until_it_breaks(frames_of(f"http://{address}/", patience=0.1), "stopped after 10 frames")
    assert number_of(frames[-1].image) == 9
    steps = np.diff([frame.time for frame in frames])
    assert steps.min() > 0 and steps.max() > 0.2  # the break shows in the times
    assert caplog.text.count("Reconnecting") == 2
    assert all(frame.connection == frame.index // 5 for frame in frames)


def test_a_photograph_beyond_pillows_own_limit_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("PIL.Image.MAX_IMAGE_PIXELS", 10)
    cv2.imwrite(str(tmp_path / "a.jpg"), numbered(3))
    assert [number_of(frame.image) for frame in frames_of(tmp_path)] == [3]
