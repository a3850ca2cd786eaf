"""Checkpoints as training frameworks save them."""

import pickle
import shutil
from argparse import Namespace

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from cd_buffer_d2 import UserError
from cd_buffer_d2.modeling.checkpoints.loading import StrictCheckpointer


def network():
    return nn.Sequential(nn.Conv2d(3, 4, 1), nn.Sequential(nn.BatchNorm2d(4), nn.Linear(2, 2)))


STATE, OTHER = network().state_dict(), network().state_dict()


def prefixed(prefix, state=STATE):
    return {prefix + name: value for name, value in state.items()}


def loaded(path):
    model = network()
    StrictCheckpointer(model).load(str(path), checkpointables=[])
    return model.state_dict()


class Touch:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return shutil.copyfile, (__file__, str(self.path))


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize(
    "content",
    [
        STATE,
        {"state_dict": prefixed("model.") | {"criterion.weight": torch.ones(3)}, "epoch": 3},
        {"model_state_dict": prefixed("module._orig_mod."), "best": np.float64(0.4), "curve": np.arange(3)},
        {"model": STATE, "ema": OTHER, "optimizer": {"state": {0: {"exp_avg": torch.ones(2)}}}},
        {"net": {name: value.numpy() for name, value in STATE.items()}},
    ],
)
def test_what_is_unambiguous_loads(tmp_path, content, zipped):
    torch.save(content, tmp_path / "model.pth", _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(loaded(tmp_path / "model.pth"), STATE)


def test_safetensors_and_the_zoos_pickles_load(tmp_path):
    save_file(STATE, tmp_path / "model.safetensors")
    torch.testing.assert_close(loaded(tmp_path / "model.safetensors"), STATE)
    for state in (STATE, {name: value.numpy() for name, value in STATE.items()}):
        for protocol in (2, 5):
            (tmp_path / "model.pkl").write_bytes(pickle.dumps({"model": state, "__author__": "a"}, protocol))
            torch.testing.assert_close(loaded(tmp_path / "model.pkl"), STATE)


def test_objects_beside_the_weights_are_not_run(tmp_path):
    content = {"model": STATE, "args": Namespace(rate=1), "hook": Touch(tmp_path / "ran"), "__author__": "a"}
    torch.save(content, tmp_path / "model.pth")
    torch.testing.assert_close(loaded(tmp_path / "model.pth"), STATE)
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(content))
    with pytest.raises(UserError, match=r"pickled Python objects \(argparse.Namespace"):
        loaded(tmp_path / "model.pkl")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (prefixed("teacher.") | prefixed("student.", OTHER), "several models, under 'teacher.', 'student.'"),
        ({"state_dict": dict(list(STATE.items())[1:])}, r"1 missing, such as 0\.weight"),
        ({"state_dict": STATE | {"extra": torch.ones(1)}}, "1 not in the model, such as extra"),
        ({"model": network()}, r"pickled Python objects \(torch\.nn"),
        ([1, 2], "holds no tensors"),
    ],
)
def test_the_real_cause_is_named(tmp_path, content, message):
    torch.save(content, tmp_path / "model.pth")
    with pytest.raises(UserError, match=message):
        loaded(tmp_path / "model.pth")


@pytest.mark.parametrize("name", ["model.pth", "model.pkl", "model.safetensors"])
def test_a_web_page_is_no_checkpoint(tmp_path, name):
    (tmp_path / name).write_text("<html>Please sign in</html>")
    with pytest.raises(UserError, match="Cannot read the checkpoint") as caught:
        loaded(tmp_path / name)
    assert "\x1b" not in str(caught.value)
