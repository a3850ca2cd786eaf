"""Turns records into model inputs at test time. Labels never get through."""

from typing import Any

import cv2
import numpy as np
import torch
from detectron2.data import transforms as T
from detectron2.data.detection_utils import convert_PIL_to_numpy
from PIL import Image

from . import UnreadableImage, read_frame

# Frames with a shorter side, or with a narrower range of values, say nothing about the weather.
MIN_SIDE = 32
MIN_RANGE = 3


def to_model_format(frame: np.ndarray, input_format: str) -> np.ndarray:
    """Convert an (H, W, 3) BGR frame to Detectron2's INPUT.FORMAT."""
    if input_format == "BGR":
        return frame
    if input_format == "RGB":
        return cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)
    return convert_PIL_to_numpy(Image.fromarray(frame[:, :, ::-1]), input_format)


def to_tensor(image: np.ndarray) -> torch.Tensor:
    """A copy (C, H, W). In memory the channels stay last, as OpenCV and the convolutions want them."""
    return torch.from_numpy(np.array(image, order="C")).permute(2, 0, 1)


def is_informative(frame: np.ndarray) -> bool:
    """False for tiny frames and for black, white or one-colour ones."""
    if min(frame.shape[:2]) < MIN_SIDE:
        return False
    samples = frame[::32, ::32], frame[::4, ::4]  # the first settles it for nearly all frames
    return any(np.ptp(sample[:, :, channel]) >= MIN_RANGE for sample in samples for channel in range(3))


class StreamMapper:
    def __init__(
        self, min_size: int, max_size: int, input_format: str, seed: int = 0, keep_frame: bool = False
    ) -> None:
        """With `keep_frame`, an input also has its raw "frame"."""
        self.resize = T.ResizeShortestEdge([min_size, min_size], max_size)
        self.input_format = input_format
        self.seed, self.keep_frame = seed, keep_frame

    def __call__(self, record: dict[str, Any]) -> dict[str, Any]:
        """The model's input, or a dict with the key "error" if the image cannot be read."""
        identity = {key: record[key] for key in ("file_name", "image_id")}
        try:
            return identity | self.prepare(read_frame(record, self.seed))
        except UnreadableImage as error:
            return identity | {"error": str(error)}

    def prepare(self, frame: np.ndarray) -> dict[str, Any]:
        """The model's input for an (H, W, 3) BGR frame."""
        image = to_model_format(frame, self.input_format)
        resize = self.resize.get_transform(image)
        if isinstance(resize, T.ResizeTransform):  # a thin strip would be rounded to nothing
            resize.new_h, resize.new_w = max(resize.new_h, 1), max(resize.new_w, 1)
            if (resize.new_h, resize.new_w) != image.shape[:2]:
                image = resize.apply_image(image)
        return {
            "image": to_tensor(image),
            "height": frame.shape[0],
            "width": frame.shape[1],
            "informative": is_informative(frame),
        } | ({"frame": frame} if self.keep_frame else {})
