"""CLAHE, against OpenCV applied by hand before the unadapted model."""

import cv2
import numpy as np
import pytest
import torch

import tiny
from cd_buffer_d2 import UserError
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.data.stream import to_model_format, to_tensor


def by_hand(frame, clip):
    lightness, *colour = cv2.split(cv2.cvtColor(frame, cv2.COLOR_BGR2LAB))
    equalised = cv2.createCLAHE(clipLimit=clip, tileGridSize=(8, 8)).apply(lightness)
    return cv2.cvtColor(cv2.merge([equalised, *colour]), cv2.COLOR_LAB2BGR)


@pytest.fixture(scope="module")
def frame():
    return read_frame(load_dataset(tiny.FOG).records[0])


@pytest.mark.parametrize("colours", ["BGR", "RGB", "L", "YUV-BT.601"])
@pytest.mark.parametrize("as_float", [False, True])
def test_the_model_sees_opencvs_frame_in_its_own_format(tiny_config, frame, colours, as_float):
    detector = tiny.online(tiny_config("TTA.METHOD", "clahe", "TTA.CLAHE.CLIP", 3.0))
    detector.model.input_format, seen = colours, []
    detector = tiny.afresh(detector)
    detector.model.on_frames(seen.extend)
    if colours == "L":
        frame = np.repeat(frame[:, :, :1], 3, axis=2)
    colours = colours.replace("L", "BGR")
    image = to_tensor(to_model_format(frame, colours))
    image = image.float() if as_float else image
    untouched = image.clone()
    detector.step([{"image": image}])
    expected = to_tensor(to_model_format(by_hand(frame, 3.0), colours))
    torch.testing.assert_close(seen[0], expected.to(image))
    assert torch.equal(image, untouched)
    assert not torch.equal(image, seen[0])


def test_its_detections_are_the_unadapted_models_on_equalised_frames(tiny_config, frame):
    ours, unadapted = (tiny.online(tiny_config("TTA.METHOD", name)) for name in ("clahe", "none"))
    expected = unadapted.step([{"image": to_tensor(by_hand(frame, 2.0))}])
    assert len(expected[0])
    for detect in (ours.step, ours.predict):
        tiny.assert_same_detections(detect([{"image": to_tensor(frame)}]), expected)


def test_a_negative_clip_is_refused(tiny_config):
    with pytest.raises(UserError, match=r"TTA\.CLAHE\.CLIP must be"):
        tiny.online(tiny_config("TTA.METHOD", "clahe", "TTA.CLAHE.CLIP", -1.0))
