"""The student's view of a frame. The settings are Unbiased Teacher's (Liu et al.); no box moves."""

import torch
from PIL import Image, ImageFilter
from torch import Tensor
from torchvision import transforms

from ...data.stream import to_model_format, to_tensor
from ..restoration import as_bgr


def _blurred(image: Image.Image) -> Image.Image:
    return image.filter(ImageFilter.GaussianBlur(torch.empty(()).uniform_(0.1, 2.0).item()))


_STRONG = transforms.Compose(
    [
        transforms.RandomApply([transforms.ColorJitter(0.4, 0.4, 0.4, 0.1)], p=0.8),
        transforms.RandomGrayscale(p=0.2),
        transforms.RandomApply([_blurred], p=0.5),
        transforms.ToTensor(),
        transforms.RandomErasing(0.7, (0.05, 0.2), (0.3, 3.3), "random"),
        transforms.RandomErasing(0.5, (0.02, 0.2), (0.1, 6), "random"),
        transforms.RandomErasing(0.3, (0.02, 0.2), (0.05, 8), "random"),
    ]
)


def strongly_augmented(frame: Tensor, input_format: str) -> Tensor:
    """A frame hook's (3, H, W) as a model's input (C, H, W). It draws from PyTorch's global generator."""
    pixels = as_bgr(frame, input_format)[..., ::-1]
    rgb = _STRONG(Image.fromarray(pixels)).clamp(0, 1).mul(255).round().byte()
    return to_tensor(to_model_format(rgb.flip(0).permute(1, 2, 0).numpy(), input_format))
