"""The command for the authors' checkpoints, on random weights that are stored as theirs are."""

import runpy
import shlex

import numpy as np
import pytest
import torch
from torchvision.models.detection import fasterrcnn_resnet50_fpn

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import UserError
from cd_buffer_d2.storage.results import read_results
from dataset_trees import write_official_datasets

BUILDERS = tiny.ROOT / "docs/examples/published.py"
THIN = "+resize=1216x32"  # the model scales any image to 352 high or 1216 wide


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    model = fasterrcnn_resnet50_fpn(weights_backbone=None, num_classes=9)
    state = {name: value for name, value in model.state_dict().items() if "num_batches" not in name}
    for name in state:
        if name.endswith("bn3.weight"):  # keeps the features finite
            state[name].fill_(0.1)
    folder = tmp_path_factory.mktemp("published")
    file = folder / "kitti_best_model.pth"
    torch.save(
        {"model_state_dict": state, "map50": np.float64(0.5)}, file, _use_new_zipfile_serialization=False
    )
    file.write_bytes(file.read_bytes().replace(b"numpy._core.", b"numpy.core.", 1))  # as NumPy 1 wrote it
    (folder / "cityscapes_best_model.pth").symlink_to(file)
    (folder / "docs").symlink_to(tiny.ROOT / "docs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DETECTRON2_DATASETS", str(write_official_datasets(folder / "datasets")))
        patch.chdir(folder)
        yield state
    file.unlink()


def test_the_builder_loads_every_tensor_or_names_the_missing_file(weights, tmp_path, monkeypatch):
    build = runpy.run_path(str(BUILDERS))["cityscapes"]
    model = build()
    assert model.class_names[:4] == ["background", "person", "rider", "car"]
    torch.testing.assert_close(dict(model.state_dict()), weights, rtol=0, atol=0)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=r"no cityscapes_best_model\.pth"):
        build()


def test_the_documented_command_adapts_and_scores(weights):
    page = (tiny.ROOT / "docs/reproducing.md").read_text().replace("\\\n", " ")
    (line,) = [line for line in page.splitlines() if line.startswith("cd-buffer") and "py:kitti" in line]
    arguments = shlex.split(line)[1:]
    for flag in ("--source", "--target"):
        arguments[arguments.index(flag) + 1] += THIN
    arguments += ["--method", "cd_buffer_light"]  # the full method's adapters outweigh the detector
    main([*arguments, "TTA.COMPARE", "False", "DATALOADER.NUM_WORKERS", "0", "OUTPUT_DIR", "adapted"])
    (row,) = read_results("adapted")
    assert (row["method"], row["images"], row["updates"], row["skipped"]) == ("cd_buffer_light", 2, 1, 0)
    assert row["AP50"] is not None
