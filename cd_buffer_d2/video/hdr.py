"""From HDR to an ordinary picture, as a table for FFmpeg's lut3d filter. The equations are ITU-R BT.2100's.

PyAV's FFmpeg has no zscale, and its scale filter takes seconds to start and then clips or dulls the picture.
"""

from functools import cache

import numpy as np
from av.video.reformatter import ColorTrc

TRANSFERS = (ColorTrc.SMPTE2084, ColorTrc.ARIB_STD_B67)  # PQ and HLG
_POINTS = 52  # per axis. More follow saturated colours better, and take longer to load.
_WHITE = 203  # cd/m² of white paper (BT.2408)
_KNEE = 0.5  # of that white; darker light is unchanged. Raising it leaves fewer levels for highlights.
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593])
_TO_BT709 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]])


@cache
def cube_file(transfer: int, wide_gamut: bool) -> str:
    """The text of a .cube file, in which red changes fastest."""
    signal = np.indices((_POINTS,) * 3).reshape(3, -1)[::-1].T / (_POINTS - 1)
    light = (_pq_light(signal) if transfer == ColorTrc.SMPTE2084 else _hlg_light(signal)) / _WHITE
    if wide_gamut:
        light = np.maximum(light @ _TO_BT709.T, 0)
    brightest = np.maximum(light.max(axis=1, keepdims=True), _KNEE)  # scaling all three alike keeps the hue
    excess = (brightest - _KNEE) / (1 - _KNEE)
    light *= (_KNEE + (1 - _KNEE) * excess / (1 + excess)) / brightest
    rows = "%.4f %.4f %.4f\n" * len(light) % tuple((light ** (1 / 2.4)).ravel().tolist())
    return f"LUT_3D_SIZE {_POINTS}\n{rows}"


def _pq_light(signal: np.ndarray) -> np.ndarray:
    root = signal ** (1 / 78.84375)
    return 10_000 * (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610)


def _hlg_light(signal: np.ndarray) -> np.ndarray:
    """On the reference display, of 1,000 cd/m²."""
    upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    scene = np.where(signal <= 0.5, signal**2 / 3, upper)
    return 1000 * (scene @ _LUMINANCE)[:, None] ** 0.2 * scene
