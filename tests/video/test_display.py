"""The model sees what a video player shows."""

from fractions import Fraction

import av
import cv2
import numpy as np
import pillow_heif
import pytest
from av.video.reformatter import ColorPrimaries, ColorTrc
from PIL import Image

from cd_buffer_d2.data import read_image
from footage import copy_of, frames_of, numbered, pictures_in, write_pictures


def yuv(image):
    return av.VideoFrame.from_ndarray(image, "bgr24").reformat(format="yuv420p")


def images_of(name):
    return [frame.image for frame in frames_of(name)]


def marked():
    """No turn or mirror leaves it as it is."""
    image = numbered(2)
    image[:16, :32] = 255
    return image


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
@pytest.mark.parametrize(("shape", "size"), [(Fraction(2), (128, 48)), (Fraction(3, 4), (64, 64))])
def test_pixels_become_square_by_stretching_one_side(tmp_path, name, shape, size):
    path = write_pictures(tmp_path / name, [yuv(marked()) for _ in range(3)], sample_aspect_ratio=shape)
    for image in images_of(path):
        assert cv2.absdiff(image, cv2.resize(marked(), size)).mean() < 3
    with av.open(str(copy_of(path, tmp_path / "copy.mp4"))) as copy:
        stream = copy.streams.video[0]
        assert (stream.width, stream.height, stream.sample_aspect_ratio) == (*size, 1)


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_display_matrix_turns_and_then_mirrors(tmp_path, degrees, mirrored):
    path = write_pictures(
        tmp_path / "a.mp4",
        [yuv(marked()) for _ in range(3)],
        prepare=lambda stream: stream.set_display_rotation(degrees, hflip=mirrored),
        sample_aspect_ratio=Fraction(2),
    )
    expected = np.rot90(cv2.resize(marked(), (128, 48)), degrees // 90)[:, :: -1 if mirrored else 1]
    assert [abs(image.astype(int) - expected).mean() < 3 for image in images_of(path)] == [True] * 3


@pytest.mark.parametrize(
    ("name", "codec", "settings"),
    [
        ("a.mp4", "libx264", {"options": {"x264-params": "tff=1"}}),
        ("a.ts", "mpeg2video", {"options": {"flags": "+ilme+ildct"}}),
        ("a.mkv", "libx264", {"field_order": 2}),
    ],
)
def test_interlaced_video_is_not_combed_and_keeps_each_frame(tmp_path, name, codec, settings):
    woven = np.zeros((6, 64, 128, 3), np.uint8)
    for field in range(12):
        woven[field // 2, field % 2 :: 2, 8 * field : 8 * field + 24] = 200
    path = write_pictures(tmp_path / name, list(map(yuv, woven)), codec, **settings)

    def combing(image):
        return abs(np.diff(image.astype(int), axis=0)).mean()

    frames = list(frames_of(path))
    assert [frame.time for frame in frames] == pytest.approx(np.arange(6) / 10)
    assert min(combing(image) for _, image in pictures_in(path)) > 15
    assert max(combing(frame.image) for frame in frames[1:-1]) < 2
    for number, frame in enumerate(frames):
        assert frame.image[32, 16 * number + 16].mean() > 150
    strided = list(frames_of(path, stride=2))
    assert np.array_equal([frame.image for frame in strided], [frame.image for frame in frames[::2]])


def test_a_progressive_videos_fine_lines_are_untouched(tmp_path):
    lines = np.zeros((48, 64, 3), np.uint8)
    lines[::2] = 200
    path = write_pictures(tmp_path / "a.mp4", [yuv(np.roll(lines, step, 0)) for step in range(3)])
    assert np.array_equal(images_of(path), [image for _, image in pictures_in(path)])


def pq_signal(light):
    """ITU-R BT.2100, table 4; `light` in cd/m²."""
    power = (light / 10_000) ** (2610 / 16384)
    return ((3424 / 4096 + 2413 / 128 * power) / (1 + 2392 / 128 * power)) ** (2523 / 32)


def hlg_signal(light):
    """Table 5, for a display of 1,000 cd/m²."""
    scene = light / 1000 * (light @ [0.2627, 0.6780, 0.0593] / 1000)[..., None] ** (-0.2 / 1.2)
    upper = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), upper)


@pytest.mark.parametrize(
    ("transfer", "encode"), [(ColorTrc.SMPTE2084, pq_signal), (ColorTrc.ARIB_STD_B67, hlg_signal)]
)
def test_hdr_gives_back_the_ordinary_colours_that_it_was_made_from(tmp_path, transfer, encode):
    """The last three patches are white paper and two lamps."""
    colours = np.array([[20] * 3, [120] * 3, [180, 70, 60], [70, 160, 80], [60, 80, 180], [255] * 3])
    to_wide = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
    light = np.vstack([203 * (colours / 255) ** 2.4 @ to_wide.T, [400] * 3, [1000] * 3])
    signal = np.tile(encode(light).repeat(16, 0), (16, 1, 1))
    picture = av.VideoFrame.from_ndarray((65535 * signal).round().astype(np.uint16), "rgb48le")
    picture.colorspace = 9  # BT.2020
    picture = picture.reformat(format="yuv420p10le", dst_color_range=1)
    tags = {
        "color_trc": transfer,
        "color_primaries": ColorPrimaries.BT2020,
        "colorspace": 9,
        "color_range": 1,
    }
    (image,) = images_of(write_pictures(tmp_path / "a.mov", [picture], options={"qp": "0"}, **tags))
    patches = image[8, 8::16, ::-1].astype(int)
    assert patches[:5] == pytest.approx(colours[:5], abs=8)
    assert 215 < patches[5, 0] < patches[6, 0] < patches[7, 0] < 255


def thermal_clip():
    """A still background from 7,000 to 8,000, into which something at 9,000 comes."""
    clip = np.tile(np.linspace(7000, 8000, 64).astype(np.uint16), (6, 48, 1))
    clip[3:, 30:, 20:40] = 9000
    return clip


@pytest.mark.parametrize("form", ["png", "tif", "colour.png", "mkv"])
def test_a_thermal_clip_is_stretched_and_holds_steady(tmp_path, form):
    if form == "mkv":
        pictures = [av.VideoFrame.from_ndarray(values, "gray16le") for values in thermal_clip()]
        write_pictures(tmp_path / "a.mkv", pictures, "ffv1")
    else:
        for number, values in enumerate(thermal_clip()):
            cv2.imwrite(str(tmp_path / f"{number}.{form}"), np.dstack([values] * (1 + 2 * ("." in form))))
        assert np.ptp(read_image(tmp_path / f"0.{form}")) == 255
    images = np.array(images_of(tmp_path))
    assert images[..., 0] == pytest.approx((thermal_clip() - 7000) * (255 / 2000), abs=1)


def test_an_ordinary_picture_in_16_bits_is_not_stretched(tmp_path):
    values = np.tile(np.linspace(10_000, 50_000, 64).astype(np.uint16), (48, 1))
    cv2.imwrite(str(tmp_path / "a.png"), values)
    write_pictures(tmp_path / "b.mkv", [av.VideoFrame.from_ndarray(values, "gray16le")], "ffv1")
    assert np.array_equal(np.array(images_of(tmp_path))[..., 0], [values >> 8] * 2)


@pytest.mark.parametrize("name", ["IMG_1.HEIC", "upload"])
def test_a_heic_is_read_whole_and_upright(tmp_path, monkeypatch, name):
    pillow_heif.register_heif_opener()  # to write one
    monkeypatch.setattr(pillow_heif.options, "GRID_TILE_SIZE", 64)
    picture, exif = cv2.resize(marked(), (192, 128)), Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(picture).save(
        tmp_path / name, "HEIF", exif=exif.tobytes(), enc_params={"preset": "ultrafast"}
    )
    assert b"grid" in (tmp_path / name).read_bytes()
    (image,) = images_of(tmp_path / name)
    assert abs(image.astype(int) - np.rot90(picture, -1)).mean() < 3
