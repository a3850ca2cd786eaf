"""The frames of image files."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from os.path import dirname

import numpy as np

from ..data.images import UnreadableImage, is_animation, read_pixels, to_8_bit_bgr
from ..data.levels import SAMPLES, Levels, is_narrow
from .frame import Frame

logger = logging.getLogger(__name__)


class Stills:
    """Thermal images in one folder are stretched alike, since they are often the frames of one clip."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self._levels: dict[str, Levels] = {}  # by folder

    def frame(self, path: str) -> Frame:
        try:
            pixels = read_pixels(path)
        except UnreadableImage as error:
            return Frame(None, str(error))
        if is_animation(path):
            logger.warning("%s holds several pictures, and only the first is read. Convert it to MP4.", path)
        return Frame(to_8_bit_bgr(pixels, self._levels_in(dirname(path)) if is_narrow(pixels) else Levels()))

    def _levels_in(self, folder: str) -> Levels:
        if folder not in self._levels:
            self._levels[folder] = Levels(filter(is_narrow, self._samples_in(folder)))
        return self._levels[folder]

    def _samples_in(self, folder: str) -> Iterator[np.ndarray]:
        paths = [path for path in self._paths if dirname(path) == folder]
        for number in np.unique(np.linspace(0, len(paths) - 1, SAMPLES).round().astype(int)):
            with suppress(UnreadableImage):  # it is reported when its turn comes
                yield read_pixels(paths[number])
