"""Image files. Any common type, colour mode and orientation is read as upright 8-bit BGR."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ..errors import UserError
from ..files import write_bytes
from .dataset import Size
from .folders import list_files

IMAGE_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
MAX_PIXELS = 80_000_000  # ten 4K frames
_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "TIFF", "WEBP")
_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)


class UnreadableImage(UserError):
    """An image file that is missing, damaged, too large or not the size that its labels state."""


def list_images(folder: str | Path) -> list[Path]:
    """The images directly in `folder`, with frame2 before frame10. There must be at least one."""
    if images := list_files(Path(folder), IMAGE_SUFFIXES):
        return images
    raise UserError(f"{folder} holds no images ({', '.join(IMAGE_SUFFIXES)}). Subfolders are not searched.")


def read_image(path: str | Path) -> np.ndarray:
    """(H, W, 3) BGR uint8, turned as its EXIF orientation says."""
    with _open(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith("I"):  # 16-bit grey, which Pillow's own conversion would clip
            return cv2.cvtColor((np.asarray(image) >> 8).astype(np.uint8), cv2.COLOR_GRAY2BGR)
        if image.mode == "RGB":
            return cv2.cvtColor(np.asarray(image), cv2.COLOR_RGB2BGR)
        return cv2.cvtColor(np.asarray(image.convert("RGBA")), cv2.COLOR_RGBA2BGR)


def read_value_map(path: str | Path) -> np.ndarray:
    """(H, W) values of a 16-bit PNG, such as depths or instance ids, unscaled."""
    with _open(path) as image:
        if not image.mode.startswith("I"):
            raise ValueError("it must be a 16-bit grey PNG; restore the original file")
        return np.asarray(image)


def image_size(path: str | Path) -> Size:
    """The size that `read_image` gives, from the header alone."""
    with _open(path) as image:
        # The PNG subclass would decode every pixel to look for EXIF; TIFF's size is turned already.
        orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation)
        sideways = orientation in _SIDEWAYS_ORIENTATIONS and image.format != "TIFF"
        return (image.height, image.width) if sideways else image.size


def write_image(path: str | Path, image: np.ndarray) -> None:
    """Write a BGR image atomically, as PNG or JPEG."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".jpg", ".jpeg"):
        raise UserError(f"Cannot write a picture as {path}. End the name in .png or .jpg.")
    write_bytes(path, cv2.imencode(suffix, image)[1].tobytes())


def size_of(pixels: np.ndarray) -> Size:
    return pixels.shape[1], pixels.shape[0]


def size_text(size: Size) -> str:
    return f"{size[0]}x{size[1]}"


@contextmanager
def _open(path: str | Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError as error:
        raise UnreadableImage(f"{path} has more than {MAX_PIXELS:,} pixels. Scale it down.") from error
    except UnidentifiedImageError as error:
        raise UnreadableImage(f"Cannot read {path}: it is not an image, or is damaged.") from error
    except (OSError, SyntaxError, ValueError) as error:  # Pillow's decoders raise all three
        raise UnreadableImage(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
