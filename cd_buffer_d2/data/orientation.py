"""Which way up an image is stored. Only that one tag is read, so a flaw in another does no harm."""

import struct
from pathlib import Path

from PIL import ExifTags, Image

from .dataset import Extent

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SIDEWAYS = (5, 6, 7, 8)
_PNG_KEYWORDS = (b"exif", b"Raw profile type exif", b"XML:com.adobe.xmp")


def upright(image: Image.Image) -> Image.Image:
    image.load()
    if image.format == "TIFF":  # its decoder has turned it
        return image
    turn = _TURNS.get(_orientation(image))
    return image if turn is None else image.transpose(turn)


def upright_size(image: Image.Image, path: Path) -> Extent:
    """The size that `upright` gives, if possible without decoding."""
    if image.format == "PNG" and _has_metadata_after_pixels(path):
        image.load()
    tags = getattr(image, "tag_v2", None)  # a TIFF's own size is turned for its tag, but not for XMP
    width, height = (tags[ExifTags.Base.ImageWidth], tags[ExifTags.Base.ImageLength]) if tags else image.size
    return (height, width) if _orientation(image) in _SIDEWAYS else (width, height)


def _orientation(image: Image.Image) -> int:
    try:
        # The PNG subclass would decode every pixel first.
        return Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):  # viewers, too, show such an image as it is stored
        return 1


def _has_metadata_after_pixels(path: Path) -> bool:
    """Whether a PNG has EXIF or XMP where Pillow finds it only by decoding."""
    with path.open("rb", buffering=0) as file:
        position, after_pixels = 8, False
        while file.seek(position) and len(start := file.read(32)) >= 8:
            length, kind = struct.unpack_from(">I4s", start)
            is_text = kind in (b"tEXt", b"zTXt", b"iTXt")
            if after_pixels and (kind == b"eXIf" or (is_text and start[8:].startswith(_PNG_KEYWORDS))):
                return True
            position += length + 12  # with the length, the kind and a checksum
            after_pixels |= kind == b"IDAT"
    return False
