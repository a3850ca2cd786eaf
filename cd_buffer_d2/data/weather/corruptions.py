"""Camera faults. Severities 1 to 5 follow ImageNet-C (Hendrycks and Dietterich 2019)."""

import cv2
import numpy as np

from .frame import Backdrop, add_noise

_NOISE_SIGMAS = (0.08, 0.12, 0.18, 0.26, 0.38)  # shares of the full range
_JPEG_QUALITIES = (25, 18, 15, 10, 7)
_MOTION_SIGMAS = (3, 5, 8, 12, 15)  # pixels
_DEFOCUS_RADII = (3, 4, 6, 8, 10)  # pixels


def noise_sigma(frame: Backdrop, sigma: float) -> np.ndarray:
    return add_noise(frame.image, sigma, frame.random)


def blur_sigma(frame: Backdrop, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(frame.image, (0, 0), sigma)


def gaussian_noise(frame: Backdrop, severity: int) -> np.ndarray:
    return noise_sigma(frame, 255 * _NOISE_SIGMAS[severity - 1])


def jpeg(frame: Backdrop, severity: int) -> np.ndarray:
    _, encoded = cv2.imencode(".jpg", frame.image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITIES[severity - 1]])
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_COLOR))


def motion_blur(frame: Backdrop, severity: int) -> np.ndarray:
    """A trail that fades to one side, within 45 degrees of the horizontal."""
    sigma = _MOTION_SIGMAS[severity - 1]
    angle = frame.random.uniform(-np.pi / 4, np.pi / 4)
    reach = 3 * sigma
    steps = np.arange(reach + 1)
    rows, columns = (reach + np.rint(steps * along(angle)).astype(int) for along in (np.sin, np.cos))
    kernel = np.zeros((2 * reach + 1, 2 * reach + 1))
    np.add.at(kernel, (rows, columns), np.exp(-0.5 * (steps / sigma) ** 2))
    return _convolve(frame.image, kernel)


def defocus_blur(frame: Backdrop, severity: int) -> np.ndarray:
    radius = _DEFOCUS_RADII[severity - 1]
    squares = np.arange(-radius, radius + 1) ** 2
    return _convolve(frame.image, np.add.outer(squares, squares) <= radius**2)


def _convolve(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return cv2.filter2D(image, -1, (kernel / kernel.sum()).astype(np.float32))
