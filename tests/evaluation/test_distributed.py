"""Two gloo processes on loopback follow the same course as one."""

import subprocess
import sys

import pytest
import torch

import tiny
from cd_buffer_cli import main
from cd_buffer_d2.methods.source_statistics import STATISTICS
from cd_buffer_d2.results import read_results


def run_in_two_processes(arguments):
    name, *rest = arguments
    script = tiny.ROOT / "tools" / {"adapt": "tta_net.py", "train": "train_net.py"}[name]
    done = subprocess.run([sys.executable, script, "--num-gpus", "2", *rest], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


def test_the_command_gives_the_same_statistics_and_detections(tiny_config, tmp_path):
    # Nine images in batches of four: the second process has no part in the last batch.
    cfg = tiny_config(
        "DATASETS.TRAIN", ("scenes_train+limit=9",), "DATASETS.TEST", ("scenes_val+limit=9+fog=40",)
    )
    for name, run in {"one": main, "two": run_in_two_processes}.items():
        outputs = ["TTA.STATS", tmp_path / f"{name}.safetensors", "OUTPUT_DIR", tmp_path / name]
        run(tiny.command("adapt", cfg, tmp_path, *outputs))
    statistics = [STATISTICS.load(tmp_path / f"{name}.safetensors", "")[0] for name in ("one", "two")]
    torch.testing.assert_close(*statistics, rtol=1e-4, atol=1e-5)
    one, two = (tiny.detections_in(tmp_path / name) for name in ("one", "two"))
    for stream, boxes in one.items():
        assert [box["image_id"] for box in boxes] == [box["image_id"] for box in two[stream]]
        assert [box["score"] for box in boxes] == pytest.approx(
            [box["score"] for box in two[stream]], abs=2e-3
        )
    assert [row["images"] for row in read_results(tmp_path / "two")] == [9, 9]


def test_every_method_reaches_the_same_state(tiny_config, tmp_path):
    (tmp_path / "tiny.yaml").write_text(tiny_config().dump())
    subprocess.run([sys.executable, tiny.ROOT / "tests/courses.py", tmp_path], check=True)
    one, two = (torch.load(tmp_path / f"{count}.pt") for count in (1, 2))
    assert list(one) == tiny.METHODS
    torch.testing.assert_close(one, two, rtol=1e-5, atol=1e-6)


def test_training_runs_in_two_processes(tiny_config, tmp_path):
    cfg = tiny_config("SOLVER.MAX_ITER", 2, "SOLVER.IMS_PER_BATCH", 2, "INPUT.MIN_SIZE_TRAIN", (48,))
    run_in_two_processes(tiny.command("train", cfg, tmp_path, "OUTPUT_DIR", tmp_path / "out"))
    assert torch.load(tmp_path / "out/model_final.pth")["iteration"] == 1
    assert (
        len({box["image_id"] for boxes in tiny.detections_in(tmp_path / "out").values() for box in boxes})
        == 12
    )
