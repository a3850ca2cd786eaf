"""Reading image files."""

from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ..errors import UserError


class UnreadableImage(UserError):
    """An image file that is missing, damaged or of the wrong size."""


def list_images(folder: str | Path) -> list[Path]:
    return sorted(p for p in Path(folder).iterdir() if p.suffix.lower() in {".png", ".jpg", ".jpeg"})


def image_size(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def read_image(path: str | Path) -> np.ndarray:
    image = cv2.imread(str(path))
    if image is None:
        raise UnreadableImage(f"Cannot read {path}.")
    return image
