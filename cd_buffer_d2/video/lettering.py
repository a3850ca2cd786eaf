"""Text in any script. OpenCV's fonts have few letters, so Pillow draws it, with a font that has each."""

import logging
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import groupby

import numpy as np
from PIL import Image, ImageDraw, ImageFont

logger = logging.getLogger(__name__)


@lru_cache(maxsize=1024)  # the same few labels recur in every frame
def label_picture(text: str, size: int, ground: tuple[int, ...], ink: tuple[int, ...]) -> np.ndarray:
    """(H, W, 3) uint8: `text` on a plate. The colours' channels may be in any order."""
    text = " ".join(text.split())  # Pillow cannot measure a line's end
    runs = [("".join(letters), _font(path, size)) for path, letters in groupby(text, font_with)]
    margin = max(size // 5, 1)
    width = sum(font.getlength(run) for run, font in runs)
    plate = Image.new("RGB", (round(width) + 2 * margin, round(1.3 * size)), ground)
    left = float(margin)
    for run, font in runs:
        ImageDraw.Draw(plate).text((left, size), run, ink, font, anchor="ls")
        left += font.getlength(run)
    return np.asarray(plate)


@cache
def _font(path: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, size)


@cache
def font_with(letter: str) -> str:
    from matplotlib.ft2font import FT2Font  # Matplotlib is slow to import, and only drawing needs it

    for path in _font_files():
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):  # not every file in a font folder is a font
            continue
        if font.scalable and font.get_char_index(ord(letter)):
            return path
    logger.warning("No font has the letter %r. Install one that does, such as the Noto fonts.", letter)
    return next(_font_files())


def _font_files() -> Iterator[str]:
    """DejaVu has Latin, Greek, Cyrillic, Arabic and Hebrew; Noto CJK has Chinese, Japanese and Korean."""
    import matplotlib
    import noto_cjk_sans_otc

    yield f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf"
    yield str(noto_cjk_sans_otc.FONT_PATH)
    from matplotlib.font_manager import findSystemFonts

    yield from sorted(findSystemFonts(), key=lambda path: ("Regular" not in path, path))
