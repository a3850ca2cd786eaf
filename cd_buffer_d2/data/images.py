"""Image files. Any common type, colour mode and orientation is read as upright 8-bit BGR."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from ..errors import UserError
from ..storage.files import write_bytes
from .dataset import Extent
from .folders import list_files, walk_files
from .levels import Levels, is_narrow, on_16_bit_scale
from .orientation import upright, upright_size

# Pillow only recognises these, or has Ghostscript run the file.
_NOT_DECODED = ("BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF")
_FORMAT_OF = {
    suffix: name
    for suffix, name in Image.registered_extensions().items()
    if name in Image.OPEN and name not in _NOT_DECODED
}
# The formats that have a signature are tried before those that are told by guesswork.
_FORMATS = tuple(sorted(set(_FORMAT_OF.values()), key=lambda name: (Image.OPEN[name][1] is None, name)))
IMAGE_SUFFIXES = tuple(sorted({*_FORMAT_OF, ".mpo", ".heic", ".heics", ".heif", ".heifs", ".hif"}))
_UNREAD_SUFFIXES = {".avif", ".jxl", ".exr", ".dng", ".cr2", ".nef", ".arw"} - {*_FORMAT_OF}
WRITTEN_SUFFIXES = (".jpg", ".jpeg", ".png")
MAX_PIXELS = 2**28  # 268 million; the largest phone cameras have 200


class UnreadableImage(UserError):
    """An image file that is missing, damaged, too large or not the size that its labels state."""


def list_images(folder: str | Path, nested: bool = False) -> list[Path]:
    """The images in `folder`, or `nested` in it, with frame2 before frame10. There must be at least one."""
    if images := (walk_files if nested else list_files)(Path(folder), IMAGE_SUFFIXES):
        return images
    note = "" if nested else " Subfolders are not searched."
    raise UserError(f"{folder} holds no images of a type that Pillow reads, such as JPEG or PNG.{note}")


def unread_images(folder: Path) -> list[str]:
    """A problem for each photograph in `folder` or below that cannot be decoded for its type."""
    return [
        f"{path} is of a type that Pillow does not read, and is left out. Convert it to PNG or JPEG."
        for path in walk_files(folder, _UNREAD_SUFFIXES)
    ]


def read_image(path: str | Path) -> np.ndarray:
    """(H, W, 3) BGR uint8, turned as its orientation tag says."""
    return to_8_bit_bgr(read_pixels(path), Levels())


def read_pixels(path: str | Path) -> np.ndarray:
    """Upright (H, W, 3) BGR or (H, W) grey. Unless it is uint8, white is at 65,535."""
    with _open(path) as stored:
        # Pillow would keep only the upper 8 bits of each colour.
        tiles = getattr(stored, "tile", ())
        is_deep_colour = stored.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in tiles)
        image = upright(stored)
        if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these
            return _grey_values(np.asarray(image), stored.format)
        if is_deep_colour:
            values = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
            if values is not None and size_of(values) == image.size and is_narrow(values):
                return values
        if image.mode == "RGB":
            return cv2.cvtColor(np.asarray(image), cv2.COLOR_RGB2BGR)
        return cv2.cvtColor(np.asarray(image.convert("RGBA")), cv2.COLOR_RGBA2BGR)


def to_8_bit_bgr(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """(H, W, 3) uint8, from what `read_pixels` gives."""
    image = pixels if pixels.dtype == np.uint8 else levels.to_8_bits(pixels)
    return cv2.cvtColor(image, cv2.COLOR_GRAY2BGR) if image.ndim == 2 else image


def _grey_values(values: np.ndarray, file_format: str | None) -> np.ndarray:
    if values.itemsize == 2 or (file_format in ("PNG", "PPM") and values.dtype.kind == "i"):
        return values.astype(np.uint16)
    return on_16_bit_scale(values)


def read_value_map(path: str | Path) -> np.ndarray:
    """(H, W) values of a 16-bit PNG, such as depths or instance ids, unscaled."""
    with _open(path) as image:
        if not image.mode.startswith("I"):
            raise ValueError("it must be a 16-bit grey PNG; restore the original file")
        return np.asarray(image)


def image_size(path: str | Path) -> Extent:
    """The size that `read_image` gives, as a rule from the header alone."""
    with _open(path) as image:
        return upright_size(image, Path(path))


def is_animation(path: str | Path) -> bool:
    with _open(path) as image:  # a camera's JPEG often holds previews too
        return getattr(image, "is_animated", False) and image.format != "MPO"


def write_image(path: str | Path, image: np.ndarray) -> None:
    """Write a BGR image atomically, as PNG or JPEG."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITTEN_SUFFIXES:
        raise UserError(f"Cannot write a picture as {path}. End the name in .png or .jpg.")
    write_bytes(path, cv2.imencode(suffix, image)[1].tobytes())


def size_of(pixels: np.ndarray) -> Extent:
    return pixels.shape[1], pixels.shape[0]


def size_text(size: Extent) -> str:
    return f"{size[0]}x{size[1]}"


@contextmanager
def _open(path: str | Path) -> Iterator[Image.Image]:
    try:
        with open(path, "rb") as file, _identify(file) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError(f"it has more than {MAX_PIXELS:,} pixels")
            yield image
    except Image.DecompressionBombError as error:  # for TIFF and GIF, Pillow's own limit comes first
        raise UnreadableImage(f"{path} is too large: {str(error).rstrip('.')}. Scale it down.") from error
    except UnidentifiedImageError as error:
        raise UnreadableImage(f"Cannot read {path}: it is not an image, or is damaged.") from error
    except (OSError, RuntimeError, SyntaxError, ValueError) as error:  # Pillow's decoders raise all four
        raise UnreadableImage(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def _identify(file: BinaryIO) -> Image.Image:
    """Not `Image.open`: Ultralytics replaces that with one that installs a package when a file is damaged."""
    start = file.read(16)
    for name in _FORMATS:
        opener, accepts = Image.OPEN[name]
        with suppress(SyntaxError, IndexError, TypeError, struct.error):  # how a plugin declines a file
            verdict = accepts(start) if accepts else True
            if verdict and not isinstance(verdict, str):  # a string says which codec is lacking
                file.seek(0)
                return opener(file, "")
    if start[4:8] == b"ftyp":
        from pillow_heif import HeifImageFile, is_supported

        if is_supported(start):
            file.seek(0)
            return HeifImageFile(file)
    raise UnidentifiedImageError
