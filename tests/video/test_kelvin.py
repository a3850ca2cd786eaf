"""Thermal pictures of floats."""

import cv2
import numpy as np
import pytest

import footage


@pytest.mark.parametrize("hottest", [305, 330])
@pytest.mark.parametrize("dead", [290, np.nan])
def test_a_tiff_in_kelvin_fills_the_range(tmp_path, hottest, dead):
    scene = np.tile(np.linspace(285, hottest, 64, dtype=np.float32), (48, 1))
    scene[0, 0] = dead
    cv2.imwrite(str(tmp_path / "a.tiff"), scene)
    [frame] = footage.frames_of(tmp_path)
    assert frame.image[1, :, 0] == pytest.approx(np.linspace(0, 255, 64), abs=1)


def test_the_background_stays_as_it_is_when_a_hot_object_enters(tmp_path):
    scene = np.tile(np.linspace(280, 300, 64, dtype=np.float32), (48, 1))
    cv2.imwrite(str(tmp_path / "0.tiff"), scene)
    scene[:8, :8] = 330
    cv2.imwrite(str(tmp_path / "1.tiff"), scene)
    before, after = (frame.image[8:] for frame in footage.frames_of(tmp_path))
    assert np.array_equal(before, after) and np.ptp(before) == pytest.approx(255 * 20 / 50, abs=2)
