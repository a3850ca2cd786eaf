"""The speed command, the fast setting, and OpenMP's spinning."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import torch
from detectron2.engine import DefaultPredictor

import tiny
import zoo
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.benchmark.timing import camera, clock, stock
from cd_buffer_d2.modeling import precision

MODULE = """
import torch

class Blobs(torch.nn.Conv2d):
    def forward(self, images):
        scores = [super(Blobs, self).forward(image[None]).mean((0, 2, 3)).sigmoid() for image in images]
        return [{"boxes": torch.ones(2, 4), "scores": each, "labels": torch.arange(2)} for each in scores]

def build():
    return Blobs(3, 2, 3)
"""
STOP_AT_PYTORCH = """
import os, sys

def stop(event, arguments):
    if event == "import" and arguments[0] == "torch":
        print(os.environ.get("GOMP_SPINCOUNT"), flush=True)
        os._exit(0)

sys.addaudithook(stop)
"""


def table(capsys):
    lines = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    headers = [name.strip() for name in lines[0][1:]]
    return {name.strip(): dict(zip(headers, map(str.strip, row), strict=True)) for name, *row in lines[1:]}


def test_the_speed_command_reports_every_contender(tiny_config, tmp_path, capsys):
    label = "cd_buffer_light TTA.UPDATE_EVERY 2"
    main(tiny.command("speed", tiny_config(), tmp_path, "--method", label, "--steps", 1, "--floor"))
    rows = table(capsys)
    assert list(rows) == ["stock", "none", label, "convolutions and heads alone"]
    ratio = float(rows["none"]["images/s"]) / float(rows[label]["images/s"])
    assert float(rows[label]["x none"]) == pytest.approx(ratio, rel=0.02)
    assert float(rows[label]["peak MB"]) > 0


def test_the_camera_mode_compares_with_the_default_predictor(tiny_config, tmp_path, capsys):
    main(tiny.command("speed", tiny_config(), tmp_path, "--camera", "--frames", 3, "--method", "norm"))
    rows = table(capsys)
    assert list(rows) == ["stock", "CLAHE before it", "none", "norm"]
    ratio = float(rows["norm"]["mean ms"]) / float(rows["stock"]["mean ms"])
    assert float(rows["norm"]["x stock"]) == pytest.approx(ratio, rel=0.05)


def test_ultralytics_is_compared_with_its_own_predict_on_the_same_threads(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    monkeypatch.setattr(pytest.importorskip("ultralytics.utils.torch_utils"), "NUM_THREADS", 3)
    path = zoo.smallest_yolo(tmp_path)
    main(
        ["speed", "--camera", "--model", str(path), "--target", tiny.FOG, "--frames", "2", "--only", "--onnx"]
    )
    assert list(table(capsys)) == ["stock", "default", "ONNX Runtime, unadapted"]
    assert torch.get_num_threads() == 1


@pytest.mark.parametrize("mode", [["--camera", "--frames", "2"], ["--steps", "1", "--no-memory"]])
def test_a_module_is_compared_with_itself_bare(tmp_path, capsys, mode):
    (tmp_path / "blobs.py").write_text(MODULE)
    main(["speed", "--model", f"{tmp_path}/blobs.py:build", "--target", tiny.FOG, "--method", "clahe", *mode])
    assert {"stock", "none", "clahe"} <= table(capsys).keys()


@pytest.mark.parametrize(
    ("flags", "message"), [(["--onnx"], "--onnx needs --camera"), (["--camera", "--floor"], "does not go")]
)
def test_a_flag_of_the_other_mode_is_refused(tiny_config, tmp_path, flags, message):
    with pytest.raises(SystemExit, match=message):
        main(tiny.command("speed", tiny_config(), tmp_path, *flags))


def test_the_librarys_start_up_builds_no_model_of_ours(tiny_config, tmp_path, monkeypatch):
    def timing(builders, *rest):
        with monkeypatch.context() as patch:
            patch.setattr(stock.CDBufferMeta, "from_config", None)
            assert isinstance(builders["stock"](), DefaultPredictor)
        return {"stock": clock.Timing(1, [1])}

    monkeypatch.setattr("cd_buffer_cli.commands.speed.run.time_in_turns", timing)
    main(tiny.command("speed", tiny_config(), tmp_path, "--camera", "--frames", 1))


def test_whole_commands_take_turns_on_equal_threads_after_a_round_to_warm_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    now, lasting, ran = [0.0], {"track": [50, 9, 11], "predict": [60, 4, 6]}, set()

    def run(words, env, **_):
        now[0] += lasting[words[3]].pop(0)
        ran.add((words[-1], env["OMP_NUM_THREADS"], "NUM_THREADS = 1" in words[2], "save=True" in words))
        return subprocess.CompletedProcess(words, 0)

    monkeypatch.setattr(camera, "subprocess", SimpleNamespace(run=run, DEVNULL=None))
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    words = ["speed", "--end-to-end", "--model", str(zoo.smallest_yolo(tmp_path)), "--target", "a.mp4"]
    main([*words, "--steps", "2"])
    assert ran == {("source=a.mp4", "1", True, True), ("--input=a.mp4", "1", False, False)}
    assert table(capsys)["predict"] == {"mean s": "5.00", "x stock": "0.50"}
    with pytest.raises(SystemExit, match="--imgsz does not go with --end-to-end"):
        main([*words, "--imgsz", "320"])


def test_every_frame_is_timed_and_the_start_up_apart(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def spend(seconds):
        now[0] += seconds

    builders = {"slow": lambda: spend(7) or (lambda frame: spend(2 * frame)), "quick": lambda: spend}
    timings = clock.time_in_turns(builders, [9, 1, 2], "cpu")
    assert timings == {"slow": clock.Timing(7, [18, 2, 4]), "quick": clock.Timing(0, [9, 1, 2])}


@pytest.mark.parametrize(("in_hardware", "expected"), [(True, torch.bfloat16), (False, torch.float32)])
def test_the_fast_setting_follows_the_hardware(tiny_config, monkeypatch, in_hardware, expected):
    monkeypatch.setattr(precision, "has_bfloat16", lambda device: in_hardware)
    predictor, seen = AdaptivePredictor(tiny_config("TTA.FAST", True)), set()
    for arm in predictor.pipeline.adapter.guard.runs:
        arm.model.layout.norms[-1].on_input(lambda x: seen.add(x.dtype))
    predictor(camera.frames_of(tiny.FOG, 1)[0])
    assert seen == {expected}
    assert precision.precision_of(tiny_config()) == torch.float32


@pytest.mark.parametrize(
    ("start", "given", "expected"),
    [
        ("import cd_buffer_d2", {}, "3000"),
        ("import cd_buffer_cli; cd_buffer_cli.main(['demo'])", {}, "3000"),
        ("import cd_buffer_d2", {"GOMP_SPINCOUNT": "5"}, "5"),
        ("import cd_buffer_d2", {"OMP_WAIT_POLICY": "ACTIVE"}, "None"),
    ],
)
def test_the_spin_is_shortened_before_pytorch_loads_unless_the_user_has_chosen(start, given, expected):
    usual = {
        key: value for key, value in os.environ.items() if key not in ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")
    }
    command = [sys.executable, "-c", STOP_AT_PYTORCH + start]
    assert subprocess.check_output(command, env=usual | given, text=True).strip() == expected
