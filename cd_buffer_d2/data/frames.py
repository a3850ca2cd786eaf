"""From a record to its pixels."""

import cv2
import numpy as np

from .dataset import Record
from .images import read_image


def read_frame(record: Record, seed: int = 0) -> np.ndarray:
    image = read_image(record["file_name"])
    for key, (width, height) in record.get("operations", ()):
        if key == "crop":
            left, top = image.shape[1] // 2 - width // 2, image.shape[0] // 2 - height // 2
            image = image[top : top + height, left : left + width]
        else:
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
    return np.ascontiguousarray(image)
