"""AdaptivePredictor and the predict command."""

import json
from unittest.mock import Mock

import cv2
import pytest
import torch
from detectron2.config import get_cfg
from detectron2.engine import DefaultPredictor
from detectron2.structures import Instances

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, UserError
from cd_buffer_d2.data import load_dataset, read_frame


@pytest.fixture(scope="module")
def frames():
    return [read_frame(record) for record in load_dataset(tiny.FOG).records]


def test_unadapted_it_equals_default_predictor_on_a_stock_config(tiny_config, frames):
    ours, stock = tiny_config("INPUT.FORMAT", "RGB", "DATASETS.TRAIN", ()), get_cfg()
    for key in ("MODEL", "INPUT"):
        stock[key] = ours[key]
    stock.DATASETS.TEST = ("unused",)
    expected = DefaultPredictor(stock)(frames[0])["instances"]
    tiny.assert_same_detections(
        [AdaptivePredictor(stock, method="none")(frames[0])], [expected], tolerance=1e-4
    )
    assert "TTA" not in stock


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_takes_the_trainers_step_inside_any_gradient_mode(tiny_config, frames, mode):
    cfg = tiny_config("TTA.METHOD", "cd_buffer_light", "TTA.LR", 0.01)
    detector = tiny.online(cfg)
    with mode():
        predictor = AdaptivePredictor(cfg, source=tiny.SOURCE)
        predictor.reset()
        for start, batch in zip((0, 4), tiny.batches(cfg), strict=False):
            tiny.assert_same_detections(predictor(frames[start : start + 4]), detector.step(batch))
    assert predictor.shift == detector.metrics["shift"]


def test_freeze_save_load_and_reset(tiny_config, frames, tmp_path):
    predictor, other = (AdaptivePredictor(tiny_config(), source=tiny.SOURCE) for _ in range(2))
    assert predictor.shift is None
    first = [predictor(frame) for frame in frames[:6]]
    assert isinstance(first[0], Instances)
    assert predictor.shift > 1
    predictor.freeze()
    frozen = predictor(frames[6])
    predictor(frames[7:])
    tiny.assert_same_detections([predictor(frames[6])], [frozen])
    predictor.freeze(False)

    predictor.save(tmp_path / "state.safetensors")
    other.load(tmp_path / "state.safetensors")
    assert other.shift == predictor.shift
    tiny.assert_same_detections(other(frames[6:]), predictor(frames[6:]))
    predictor.reset()
    tiny.assert_same_detections([predictor(frame) for frame in frames[:6]], first)


@pytest.mark.parametrize(
    ("overrides", "variant", "cause"),
    [
        (["TTA.METHOD", "dua"], "bn", "other TTA.METHOD"),
        ([], "folded", "other MODEL.WEIGHTS"),
        (["TTA.PLUS.SPECTRUM", False], "bn", "other TTA settings"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(tiny_config, tmp_path, overrides, variant, cause):
    AdaptivePredictor(tiny_config(), source=tiny.SOURCE).save(tmp_path / "state")
    with pytest.raises(UserError, match=cause):
        AdaptivePredictor(tiny_config(*overrides, variant=variant), source=tiny.SOURCE).load(
            tmp_path / "state"
        )


def test_a_state_from_another_source_is_refused(tiny_config, tmp_path):
    AdaptivePredictor(tiny_config(), source=tiny.SOURCE).save(tmp_path / "state")
    with pytest.raises(UserError, match="another source"):
        AdaptivePredictor(tiny_config(), source="scenes_val+limit=8").load(tmp_path / "state")


def test_mask_rcnn_keeps_its_masks(tiny_config, frames):
    found = AdaptivePredictor(tiny_config(variant="mask"))(frames[0])
    assert len(found) > 0
    assert found.pred_masks.shape == (len(found), 96, 256)


def test_what_is_not_a_frame_is_refused(tiny_config, frames):
    predictor = AdaptivePredictor(tiny_config())
    for wrong in (None, frames[0] / 255, frames[0][:, :, 0]):
        with pytest.raises(UserError, match="A frame must be"):
            predictor(wrong)


def test_predict_on_a_video_side_by_side(tiny_config, frames, tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "in.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (256, 96))
    for frame in frames[:5]:
        video.write(frame)
    video.release()
    flags = [
        "--input",
        tmp_path / "in.avi",
        "--output",
        tmp_path / "out",
        "--side-by-side",
        "--source",
        tiny.SOURCE,
    ]
    arguments = tiny.command("predict", tiny_config(variant="mask"), tmp_path, *flags)
    main(arguments)
    written = cv2.VideoCapture(str(tmp_path / "out/video.mp4"))
    assert (written.get(cv2.CAP_PROP_FRAME_COUNT), written.get(cv2.CAP_PROP_FPS)) == (5, 10)
    assert written.read()[1].shape == (96, 512, 3)
    detections = json.loads((tmp_path / "out/detections.json").read_text())
    assert [entry["frame"] for entry in detections["frames"]] == list("01234")
    assert detections["frames"][0]["detections"][0]["class"] in detections["classes"] == ["car", "pedestrian"]
    with pytest.raises(SystemExit, match="not empty"):
        main(arguments)


def test_predict_on_a_folder_goes_past_a_broken_image(tiny_config, frames, tmp_path):
    (tmp_path / "in").mkdir()
    cv2.imwrite(str(tmp_path / "in/a.png"), frames[0])
    (tmp_path / "in/b.png").write_bytes(b"no picture")
    cv2.imwrite(str(tmp_path / "in/c.jpg"), frames[1][:80, :100])
    main(
        tiny.command(
            "predict", tiny_config(), tmp_path, "--input", tmp_path / "in", "--output", tmp_path / "out"
        )
    )
    entries = json.loads((tmp_path / "out/detections.json").read_text())["frames"]
    assert ["error" in entry for entry in entries] == [False, True, False]
    assert cv2.imread(str(tmp_path / "out/images/c.jpg")).shape == (80, 100, 3)


def test_a_camera_stops_at_max_frames_and_a_dropout_loses_nothing(tiny_config, frames, tmp_path, monkeypatch):
    def camera_or_file(name, real=cv2.VideoCapture):
        if name != 0:
            return real(name)
        reads = [(True, frame) for frame in frames[:4]] + [(False, None)]
        return Mock(**{"isOpened.return_value": True, "get.return_value": 0, "read.side_effect": reads})

    monkeypatch.setattr(cv2, "VideoCapture", camera_or_file)
    main(
        tiny.command(
            "predict", tiny_config(), tmp_path, "--input", 0, "--output", tmp_path / "3", "--max-frames", 3
        )
    )
    with pytest.raises(SystemExit, match="stopped after 4 frames"):
        main(tiny.command("predict", tiny_config(), tmp_path, "--input", 0, "--output", tmp_path / "4"))
    for count in (3, 4):
        assert len(json.loads((tmp_path / f"{count}/detections.json").read_text())["frames"]) == count
        assert cv2.VideoCapture(str(tmp_path / f"{count}/video.mp4")).get(cv2.CAP_PROP_FRAME_COUNT) == count
