"""torchvision:NAME, against the model that the library builds. Its cache stands in for the download."""

from pathlib import Path
from unittest.mock import Mock
from urllib.error import URLError

import pytest
import torch
from torchvision import models

import zoo
from cd_buffer_d2 import AdaptivePredictor, UserError, load_model_config
from cd_buffer_d2.modeling.families.torchvision.zoo import _own_counts
from cd_buffer_d2.modeling.model_config import model_identity

NAME = "ssdlite320_mobilenet_v3_large"
FEW = ["MODEL.DEVICE", "cpu", "TEST.DETECTIONS_PER_IMAGE", 5]


@pytest.fixture(autouse=True)
def _no_network(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", Mock(side_effect=URLError("no network")))


def untrained(name, **settings):
    torch.manual_seed(0)
    return models.get_model(name, weights=None, weights_backbone=None, **settings).eval()


def test_the_published_weights_come_with_their_names(tmp_path):
    with pytest.raises(UserError, match=r"no network.*\.pth into .*checkpoints, or give your own"):
        load_model_config(f"torchvision:{NAME}")
    file = tmp_path / "hub/checkpoints" / Path(models.get_model_weights(NAME).DEFAULT.url).name
    torch.save(untrained(NAME).state_dict(), file)
    cfg = load_model_config(f"torchvision:{NAME}", FEW)
    assert cfg.MODEL.CLASS_NAMES[:4] == ("__background__", "person", "bicycle", "car")


def test_own_weights_bring_their_number_of_classes(tmp_path):
    model, frame = untrained(NAME, num_classes=3, detections_per_img=5), zoo.frames()[0]
    zoo.calibrated(model, [zoo.as_tensor(each) for each in zoo.frames()])
    torch.save({"model": model.state_dict(), "epoch": 3}, path := tmp_path / "own.pth")
    predictor = AdaptivePredictor(f"torchvision:{NAME}", path, method="none", overrides=FEW)
    with torch.no_grad():
        zoo.assert_like_library(predictor(frame), model([zoo.as_tensor(frame)])[0], 1e-3)
    assert predictor.class_names == ["class 0", "class 1", "class 2"]
    other = predictor.pipeline.given.clone()
    other.MODEL.SPEC = "torchvision:ssd300_vgg16"
    assert model_identity(predictor.pipeline.given) != model_identity(other)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("keypointrcnn_resnet50_fpn", {"num_classes": 4, "num_keypoints": 5}),
        ("retinanet_resnet50_fpn_v2", {"num_classes": 7}),
    ],
)
def test_the_counts_are_read_from_each_kind_of_head(tmp_path, name, counts):
    with torch.device("meta"):
        outline = untrained(name, **counts).state_dict()
    torch.save({key: torch.zeros(x.shape) for key, x in outline.items() if x.ndim == 1}, tmp_path / "own.pth")
    assert _own_counts(str(tmp_path / "own.pth"), name) == counts


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(UserError, match="Did you mean fasterrcnn_resnet50_fpn"):
        load_model_config("torchvision:fasterrcnn_resnet50")
