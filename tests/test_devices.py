"""The commands from end to end on each device, and other libraries' models on the stand-in for a GPU."""

import runpy
import sys

import cv2
import pytest
import torch

import tiny
import toy_camera as toy
import zoo
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, learn
from cd_buffer_d2.storage.results import read_results
from cd_buffer_d2.video import read_detections
from pretend_device import DEVICE, pretend_device

pytestmark = pytest.mark.filterwarnings("ignore:for .* copying from a non-meta parameter")
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch finds no GPU")
TOY = f"{toy.__file__}:build"


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, NO_GPU])])
def device(request):
    if request.param == "cpu":
        yield "cpu"
        return
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated()
    yield "cuda"
    assert torch.cuda.max_memory_allocated() > held


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return toy.write_video(tmp_path_factory.mktemp("night") / "night.mp4", 70)


def saved_model(name, folder):
    if name == "yolo":
        return zoo.smallest_yolo(folder)
    for part in zoo.transformers_detector(name):
        part.save_pretrained(folder)
    return folder


def test_the_two_tools_train_and_adapt(tiny_config, tmp_path, monkeypatch, device):
    def run(tool, *overrides):
        words = tiny.command(tool, tiny_config("MODEL.DEVICE", device), tmp_path, *overrides)
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(str(tiny.ROOT / "tools" / tool), run_name="__main__")

    short = ["SOLVER.MAX_ITER", 2, "SOLVER.IMS_PER_BATCH", 2, "INPUT.OBJECT_CROP.SIZE", (64, 64)]
    run("train_net.py", *short, "DATASETS.TEST", (), "OUTPUT_DIR", tmp_path / "source")
    run("tta_net.py", "MODEL.WEIGHTS", tmp_path / "source/model_final.pth", "OUTPUT_DIR", tmp_path / "fog")
    rows = {row["method"]: row for row in read_results(tmp_path / "fog")}
    assert rows.keys() == {"cd_buffer", "none"}
    assert rows["cd_buffer"]["images"] == 12 and rows["cd_buffer"]["updates"] > 0


def test_predict_follows_a_video_with_a_detectron2_model(tiny_config, tmp_path, night, device):
    files = ["--input", night, "--output", tmp_path / "out", "--max-frames", 12]
    main(tiny.command("predict", tiny_config(), tmp_path, *files, "--device", device))
    frames = read_detections(tmp_path / "out/detections.json")["frames"]
    assert len(frames) == 12 and all(frame["detections"] for frame in frames)


def test_learn_gains_and_predict_takes_its_state(tmp_path, night, capsys, device):
    words = ["--model", TOY, "--classes", "car", "--input", str(night), "--device", device]
    main(["learn", *words, "--output", str(tmp_path / "learnt"), "--steps", "60"])
    assert capsys.readouterr().out.splitlines()[-1].startswith("A gain was shown")
    state = ["--state", str(tmp_path / "learnt/state.safetensors"), "--max-frames", "3"]
    main(["predict", *words, "--output", str(tmp_path / "out"), *state])
    frames = read_detections(tmp_path / "out/detections.json")["frames"]
    assert len(frames) == 3 and all(frame["detections"] for frame in frames)


@pytest.mark.parametrize("other", [DEVICE.type, pytest.param("cuda", marks=[pytest.mark.cuda, NO_GPU])])
@pytest.mark.parametrize(("name", "method"), [("yolo", "auto"), ("yolo", "cd_buffer"), ("detr", "cd_buffer")])
def test_a_librarys_model_finds_on_a_device_what_it_finds_on_the_cpu(tmp_path, name, method, other):
    model = saved_model(name, tmp_path)
    # At DETR's own size, because only the CPU scales pictures in 8 bits.
    frames = [cv2.resize(frame, (160, 64)) for frame in zoo.frames()[:2]]

    def second_frames_detections(device):
        settings = ["MODEL.DEVICE", device, "TTA.STATS", tmp_path / device, "DATALOADER.NUM_WORKERS", 0]
        settings += ["TTA.CD_BUFFER.RELATIVE", False]  # so that it learns in any weather
        source = "scenes_train+limit=2+resize=160x64"
        predictor = AdaptivePredictor(model, source=source, method=method, overrides=settings)
        _, found = map(predictor, frames)
        assert found.scores.device.type == device
        return found.to("cpu")

    with pretend_device() if other == DEVICE.type else torch.backends.cudnn.flags(True, allow_tf32=False):
        there = second_frames_detections(other)
    here = second_frames_detections("cpu")
    expected = {"boxes": here.pred_boxes.tensor, "scores": here.scores, "labels": here.pred_classes}
    zoo.assert_like_library(there, expected, 1e-3)


def test_learn_trains_on_the_stand_in(tmp_path, night):
    with pretend_device():
        outcome = learn(TOY, night, tmp_path, steps=60, overrides=["MODEL.DEVICE", DEVICE.type])
    assert outcome.gained
