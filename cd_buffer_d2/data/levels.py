"""8 bits from 16. A thermal camera uses a sliver of its range, which is stretched to fill all 8."""

from collections.abc import Iterable

import numpy as np

Span = tuple[float, float]  # the values that become black and white

SAMPLES = 32  # frames that settle a clip's levels. More find rarer hot objects, and delay the start.
_FULL: Span = (0, 65535)
_NARROW = 2**14  # a span below this is stretched. Raising it would also stretch dull ordinary pictures.
_LEAST_WIDTH = 128  # raising it shows less of a blank scene's noise, and less of a faint object
_OUTLIERS = 0.1  # percent at each end. Raising it ignores more dead pixels, and whitens larger hot objects.
_OVERSHOOT = 0.25  # of the range, as filters leave it in floating-point images
_KELVIN = 180, 1000  # between which nearly all of a scene on Earth lies


class Levels:
    """One mapping for all frames of a scene, so that the background stays as it is when a hot object enters.

    Args:
        samples: frames from all along the clip. Without any, a scene's first frame sets its mapping.
    """

    def __init__(self, samples: Iterable[np.ndarray] = ()) -> None:
        spans = [span for span in map(_span_of, samples) if span is not None]
        narrow = [span for span in spans if span != _FULL]
        self._scenes = _joined(narrow) if 2 * len(narrow) >= len(spans) else [_FULL]
        self._learns = not spans

    def to_8_bits(self, values: np.ndarray) -> np.ndarray:
        """`values` are on the scale of 16 bits, as whole numbers or not."""
        middle = np.median(_some_of(values))
        span = next((span for span in self._scenes if span[0] <= middle <= span[1]), None)
        if span is None and (span := _span_of(values)) is not None and self._learns:
            self._scenes.append(span)
        if span in (None, _FULL) and values.dtype.kind == "u":
            return (values >> 8).astype(np.uint8)
        black, white = span or _FULL
        scaled = (values.astype(np.float32) - black) * (255 / (white - black))
        return np.rint(np.clip(scaled, 0, 255)).astype(np.uint8)


def on_16_bit_scale(values: np.ndarray) -> np.ndarray:
    """Files of 32-bit numbers do not say what white is. Kelvin become hundredths, as cameras store them."""
    is_known = np.isfinite(values)  # a thermal camera has no number for a dead pixel
    values = np.where(is_known, values, np.median(values[is_known]) if is_known.any() else 0)
    least, most = values.min(), values.max()
    low, middle = np.percentile(_some_of(values), [5, 50])
    if values.dtype.kind == "f" and most > 255 and _KELVIN[0] < low <= middle < _KELVIN[1]:
        return values.astype(np.float32) * 100
    white = next((white for white in (1, 255, 65535) if most <= (1 + _OVERSHOOT) * white), None)
    if white is None or least < -_OVERSHOOT * white:
        raise ValueError(f"its values run from {least:g} to {most:g}; scale them to 0 to 1, or to 0 to 255")
    return values.astype(np.float32) * (65535 / white)


def is_narrow(values: np.ndarray) -> bool:
    return values.dtype != np.uint8 and _span_of(values) != _FULL


def _span_of(values: np.ndarray) -> Span | None:
    """None for a frame of one value, which says nothing."""
    some = _some_of(values)
    least, most = float(some.min()), float(some.max())
    if least == most:
        return None
    low, high = np.percentile(some, [_OUTLIERS, 100 - _OUTLIERS]).tolist()
    if high - low >= _NARROW or not (some % 257).any():  # the second is an 8-bit picture stored in 16
        return _FULL
    room = (high - low) / 4
    low, high = max(low - room, least), min(high + room, most)
    lacking = max(_LEAST_WIDTH - (high - low), 0)
    low = max(low - lacking / 2, min(least, 0))
    return low, max(high, low + _LEAST_WIDTH)


def _some_of(values: np.ndarray) -> np.ndarray:
    step = max(min(values.shape[:2]) // 256, 1)
    return values[::step, ::step]


def _joined(spans: list[Span]) -> list[Span]:
    """Spans that overlap belong to one scene."""
    scenes: list[Span] = []
    for low, high in sorted(spans):
        if scenes and low <= scenes[-1][1]:
            scenes[-1] = scenes[-1][0], max(high, scenes[-1][1])
        else:
            scenes.append((low, high))
    return scenes
