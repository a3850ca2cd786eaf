"""Two gloo processes on loopback, of one launch or of two, follow the same course as one."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from detectron2.data import DatasetCatalog, MetadataCatalog

import tiny
from cd_buffer_cli import launching, main
from cd_buffer_d2 import UserError
from cd_buffer_d2.methods.source_statistics import STATISTICS
from cd_buffer_d2.storage.results import read_results

PLUGIN = """
from detectron2.data import DatasetCatalog, MetadataCatalog
from cd_buffer_d2.data import load_dataset

scenes = load_dataset("scenes_train+limit=9")
DatasetCatalog.register("of_a_plugin", lambda: scenes.records)
MetadataCatalog.get("of_a_plugin").thing_classes = list(scenes.class_names)
"""
# No anchor or proposal is left out at random, and every image has as many, so the halves of a batch add up.
WHOLE_BATCHES = [
    *("MODEL.RPN.BATCH_SIZE_PER_IMAGE", 10_000, "MODEL.RPN.POST_NMS_TOPK_TRAIN", 8),
    *("MODEL.ROI_HEADS.PROPOSAL_APPEND_GT", False, "INPUT.MIN_SIZE_TRAIN", (48,)),
    *("SOLVER.IMS_PER_BATCH", 2, "SOLVER.MAX_ITER", 3, "SOLVER.WARMUP_ITERS", 0, "SOLVER.STEPS", ()),
]


@pytest.fixture(autouse=True)
def _on_loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture
def plugins_dataset(tmp_path):
    """The overrides that make it the source set."""
    (tmp_path / "plugin.py").write_text(PLUGIN)
    yield ["TTA.PLUGINS", [str(tmp_path / "plugin.py")], "DATASETS.TRAIN", ("of_a_plugin",)]
    DatasetCatalog.remove("of_a_plugin")
    MetadataCatalog.remove("of_a_plugin")


def on_two_machines(arguments):
    """Each launch starts a process of its own, so the launches themselves can be threads."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = ["--num-machines", "2", "--dist-url", f"tcp://127.0.0.1:{free.getsockname()[1]}"]
    with ThreadPoolExecutor() as threads:
        list(threads.map(main, [[*arguments, *flags, "--machine-rank", rank] for rank in "01"]))


def assert_same_detections(first_folder, second_folder):
    one, two = map(tiny.detections_in, (first_folder, second_folder))
    for stream, boxes in one.items():
        assert [box["image_id"] for box in boxes] == [box["image_id"] for box in two[stream]]
        assert [box["score"] for box in boxes] == pytest.approx(
            [box["score"] for box in two[stream]], abs=2e-3
        )


def test_two_machines_adapt_as_one_process_does(tiny_config, tmp_path, capfd):
    # Nine images in batches of four: the second process has no part in the last batch.
    cfg = tiny_config(
        "DATASETS.TRAIN", ("scenes_train+limit=9",), "DATASETS.TEST", ("scenes_val+limit=9+fog=40",)
    )
    for name, run in {"one": main, "two": on_two_machines}.items():
        outputs = ["TTA.STATS", tmp_path / f"{name}.safetensors", "OUTPUT_DIR", tmp_path / name]
        run(tiny.command("adapt", cfg, tmp_path, *outputs))
    assert "Warning" not in capfd.readouterr().err
    statistics = [STATISTICS.load(tmp_path / f"{name}.safetensors", "")[0] for name in ("one", "two")]
    torch.testing.assert_close(*statistics, rtol=1e-4, atol=1e-5)
    assert_same_detections(tmp_path / "one", tmp_path / "two")
    assert [row["images"] for row in read_results(tmp_path / "two")] == [9, 9]


def test_two_machines_train_as_one_process_does(tiny_config, tmp_path, capfd):
    cfg = tiny_config(*WHOLE_BATCHES, "DATASETS.TEST", ("scenes_val+limit=3",), variant="frozen")
    for name, run in {"one": main, "two": on_two_machines}.items():
        run(tiny.command("train", cfg, tmp_path, "OUTPUT_DIR", tmp_path / name))
    assert "Warning" not in capfd.readouterr().err
    start = torch.load(cfg.MODEL.WEIGHTS)["model"]
    one, two = (torch.load(tmp_path / name / "model_final.pth")["model"] for name in ("one", "two"))
    torch.testing.assert_close(one, two, rtol=0, atol=1e-6)
    assert max((one[name] - start[name]).abs().max() for name in one) > 1e-4
    assert_same_detections(tmp_path / "one", tmp_path / "two")


def test_two_processes_know_a_plugins_dataset_and_fail_in_one_line(
    tiny_config, tmp_path, plugins_dataset, capfd
):
    cfg = tiny_config(*WHOLE_BATCHES, "SOLVER.BASE_LR", 1e30, "SOLVER.MAX_ITER", 2, "OUTPUT_DIR", tmp_path)
    with pytest.raises(SystemExit, match=r"^error: Training diverged at iteration 1.*$"):
        main(tiny.command("train", cfg, tmp_path, "--num-gpus", 2, *plugins_dataset))
    assert "Traceback" not in "".join(capfd.readouterr())


def test_machines_may_differ_in_paths_only(tiny_config, monkeypatch):
    other = {"MODEL.WEIGHTS": "/elsewhere/model.pth", "SOLVER.BASE_LR": 0.5}
    monkeypatch.setattr(launching.comm, "all_gather", lambda own: [own, [own[0] | other]])
    with pytest.raises(UserError, match=r"differ in SOLVER\.BASE_LR\. "):
        launching._require_one_config(tiny_config())


def test_every_method_reaches_the_same_state(tiny_config, tmp_path):
    (tmp_path / "tiny.yaml").write_text(tiny_config().dump())
    subprocess.run([sys.executable, tiny.ROOT / "tests/courses.py", tmp_path], check=True)
    one, two = (torch.load(tmp_path / f"{count}.pt") for count in (1, 2))
    assert list(one) == tiny.METHODS
    torch.testing.assert_close(one, two, rtol=1e-5, atol=1e-6)
