import cv2
import numpy as np
import pytest
from detectron2.data import detection_utils
from PIL import Image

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


@pytest.mark.parametrize("side", [9000, 60000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    with pytest.raises(UnreadableImage, match="more than 80,000,000 pixels"):
        read_image(write(tmp_path / "huge.pgm", f"P5 {side} {side} 255 "))


def test_listing_skips_litter_and_refuses_an_empty_folder(tmp_path):
    for name in ("._a.png", "notes.txt"):
        write(tmp_path / name, "")
    with pytest.raises(UserError, match="holds no images"):
        list_images(tmp_path)
    image = write(tmp_path / "a.JPG", picture((9, 6)))
    assert list_images(tmp_path) == [image]
