import struct
import zlib

import cv2
import numpy as np
import pytest
from detectron2.data import detection_utils
from PIL import Image, ImageOps

from cd_buffer_d2.data import UnreadableImage, images, list_images, read_image
from cd_buffer_d2.errors import UserError
from dataset_trees import picture, png, write

COLOURS = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
GREYS = COLOURS[:, :, [0, 0, 0]]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (COLOURS, COLOURS),
        (np.dstack([COLOURS, COLOURS[:, :, 1]]), COLOURS),
        (COLOURS.astype(np.uint16) * 257, COLOURS),
        (COLOURS[:, :, 0], GREYS),
        (COLOURS[:, :, 0].astype(np.uint16) * 257, GREYS),
    ],
    ids=["colour", "alpha", "16-bit colour", "grey", "16-bit grey"],
)
def test_every_mode_gives_8_bit_bgr(tmp_path, stored, expected):
    image = read_image(write(tmp_path / "é 1.PNG", png(stored)))
    np.testing.assert_array_equal(image, expected, strict=True)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_exif_orientation_turns_pixels_and_size(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    picture = Image.fromarray(COLOURS)
    picture.save(tmp_path / f"plain.{suffix}")
    picture.save(tmp_path / f"turned.{suffix}", exif=exif)
    plain = detection_utils.read_image(str(tmp_path / f"plain.{suffix}"), "BGR")
    expected = np.rot90(plain, {3: 2, 6: -1}[orientation])
    np.testing.assert_array_equal(read_image(tmp_path / f"turned.{suffix}"), expected)
    assert images.image_size(tmp_path / f"turned.{suffix}") == expected.shape[1::-1]


def test_missing_and_truncated_files(tmp_path):
    with pytest.raises(UnreadableImage, match=r"gone\.png: No such file"):
        read_image(tmp_path / "gone.png")
    whole = cv2.imencode(".jpg", np.tile(COLOURS, (20, 20, 1)))[1].tobytes()
    with pytest.raises(UnreadableImage, match="truncated"):
        read_image(write(tmp_path / "half.jpg", whole[: len(whole) // 2]))


@pytest.mark.parametrize("side", [16385, 60000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    with pytest.raises(UnreadableImage, match="more than 268,435,456 pixels"):
        read_image(write(tmp_path / "huge.pgm", f"P5 {side} {side} 255 "))


def test_a_photograph_of_108_megapixels_is_read(tmp_path):
    cv2.imwrite(str(tmp_path / "phone.jpg"), np.full((9000, 12000), 200, np.uint8))
    image = read_image(tmp_path / "phone.jpg")
    assert image.shape == (9000, 12000, 3) and image[-1, -1].tolist() == [200] * 3


def test_listing_skips_litter_and_refuses_an_empty_folder(tmp_path):
    for name in ("._a.png", "notes.txt"):
        write(tmp_path / name, "")
    with pytest.raises(UserError, match="holds no images"):
        list_images(tmp_path)
    image = write(tmp_path / "a.JPG", picture((9, 6)))
    assert list_images(tmp_path) == [image]


@pytest.mark.parametrize("suffix", ["avif", "gif", "jfif", "jp2", "pcx", "pnm", "qoi", "sgi", "tga", "webp"])
def test_the_types_that_pillow_reads(tmp_path, suffix):
    if Image.registered_extensions().get(f".{suffix}") not in Image.SAVE:
        pytest.skip(f"this Pillow cannot write {suffix}")
    Image.new("RGB", (9, 6), (200, 100, 50)).save(tmp_path / f"a.{suffix}")
    (path,) = list_images(tmp_path)
    np.testing.assert_allclose(read_image(path), np.full((6, 9, 3), (50, 100, 200)), atol=3)


@pytest.mark.parametrize(
    ("kind", "white"), [(np.float32, 1), (np.float32, 255), (np.float32, 65535), (np.int32, 255)]
)
def test_32_bit_grey_is_scaled_by_its_range(tmp_path, kind, white):
    Image.fromarray((GREYS[:, :, 0] * (white / 255)).astype(kind)).save(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREYS, strict=True)


@pytest.mark.parametrize("value", [-1e6, -1, 1e6])
def test_32_bit_grey_of_no_usual_range_is_refused(tmp_path, value):
    Image.fromarray(np.float32([[value, 1]])).save(tmp_path / "a.tif")
    with pytest.raises(UnreadableImage, match="its values run from"):
        read_image(tmp_path / "a.tif")


def assert_turned(path, plain, turn=lambda pixels: np.rot90(pixels, -1)):
    expected = turn(read_image(plain))
    np.testing.assert_array_equal(read_image(path), expected)
    assert images.image_size(path) == expected.shape[1::-1]


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_of_the_exif_tags_only_the_orientation_matters(tmp_path, suffix):
    orientation, resolution_as_text = (0x0112, 3, 1, b"\6\0\0\0"), (0x011A, 2, 3, b"72\0\0")
    tags = b"".join(struct.pack("<HHI4s", *tag) for tag in (orientation, resolution_as_text))
    Image.fromarray(COLOURS).save(plain := tmp_path / f"plain.{suffix}")
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(COLOURS).save(path, exif=b"Exif\0\0II*\0\x08\0\0\0\2\0" + tags + bytes(4))
    assert_turned(path, plain)
    Image.fromarray(COLOURS).save(path, exif=b"Exif\0\0nonsense")
    assert_turned(path, plain, turn=lambda pixels: pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_orientation_after_the_pixels_of_a_png(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    chunk, whole = b"eXIf" + exif.tobytes()[6:], png(COLOURS)
    late = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path = write(tmp_path / "a.png", whole[:-12] + late + whole[-12:])
    expected = np.asarray(ImageOps.exif_transpose(Image.open(path)))[:, :, ::-1]
    assert_turned(path, write(tmp_path / "plain.png", whole), turn=lambda _: expected)


@pytest.mark.parametrize("suffix", ["jpg", "webp", "tif"])
def test_an_orientation_in_xmp(tmp_path, suffix):
    xmp = b'<x tiff:Orientation="6"/>'
    Image.fromarray(COLOURS).save(plain := tmp_path / f"plain.{suffix}")
    Image.fromarray(COLOURS).save(path := tmp_path / f"a.{suffix}", xmp=xmp, tiffinfo={700: xmp})
    assert_turned(path, plain)


def test_a_replaced_image_open_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "open", None)
    np.testing.assert_array_equal(read_image(write(tmp_path / "a.png", png(COLOURS))), COLOURS)
    with pytest.raises(UnreadableImage, match="damaged"):
        read_image(write(tmp_path / "b.png", b"broken"))
