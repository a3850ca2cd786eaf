"""Which names are Detectron2's configs, and which are other models."""

from unittest.mock import Mock

import pytest

from cd_buffer_d2 import UserError
from cd_buffer_d2.modeling import model_config
from cd_buffer_d2.modeling.families.huggingface import detector as huggingface


@pytest.mark.parametrize(
    ("name", "is_config"),
    [
        *((name, True) for name in ("acdc_night", "configs/acdc_night", "gone.yaml", "lazy.py", "own.cfg")),
        ("COCO-Detection/retinanet_R_50_FPN_3x", True),
        *((name, False) for name in ("gone.pt", "x.onnx", "own.py:build", "detr", "graph.xml")),
        *((name, False) for name in ("facebook/detr-resnet-50", "torchvision:ssd300_vgg16")),
    ],
)
def test_the_predictor_tells_a_config_from_a_model(tmp_path, monkeypatch, name, is_config):
    monkeypatch.chdir(tmp_path)
    for folder in ("detr", "acdc_night"):  # the second is a run's output
        (tmp_path / folder).mkdir()
    for file, text in {"detr/config.json": "{}", "own.cfg": "MODEL:\n", "graph.xml": "<net/>"}.items():
        (tmp_path / file).write_text(text)
    monkeypatch.setattr(model_config, "load_sized_config", lambda *_: True)
    monkeypatch.setattr(model_config, "load_model_config", lambda *_: False)
    assert model_config.load_any_config(name) == is_config


@pytest.mark.parametrize("name", ["weights/best.pt", "runs/detr", "/srv/detr", "a/b/c"])
def test_a_mistyped_path_is_not_sent_to_the_hub(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    monkeypatch.setattr(huggingface, "_loaded", Mock(side_effect=AssertionError))
    with pytest.raises(UserError, match="there is no file or folder"):
        model_config.load_model_config(name)
