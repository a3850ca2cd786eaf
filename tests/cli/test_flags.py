"""The flags that choose a model and limit its detections, and the errors about values."""

import re
import shlex

import pytest

import zoo
from cd_buffer_cli.arguments import build_parser
from cd_buffer_cli.configuring import config_from
from cd_buffer_d2 import AdaptivePredictor, UserError, load_config
from cd_buffer_d2.config.loading import apply_overrides, config_items, default_config

MODELS = """
import torch, zoo

class_names = ["background", "car", "person"]
faster = zoo.torchvision_detector

def whole_frame():
    def detect(images):
        boxes, scores = torch.tensor([[0, 0, 10, 10.0]] * 2), torch.tensor([0.9, 0.4])
        return [{"boxes": boxes, "scores": scores, "labels": torch.tensor([1, 2])} for _ in images]
    return detect
"""


def parsed(*words):
    return build_parser().parse_args(["predict", "--input", "in", "--output", "out", *map(str, words)])


@pytest.fixture
def predictor_for(tmp_path, tiny_config):
    (tmp_path / "models.py").write_text(MODELS)
    (tmp_path / "tiny.yaml").write_text(tiny_config().dump())

    def built(model, *words):
        spec = tmp_path / (model if model.endswith(".yaml") else f"models.py:{model}")
        return AdaptivePredictor(
            config_from(parsed("--model", spec, "--device", "cpu", *words)), method="none"
        )

    return built


@pytest.mark.parametrize("model", ["faster", "tiny.yaml"])
def test_imgsz_is_the_longer_side_that_the_network_gets(predictor_for, model):
    predictor, sizes = predictor_for(model, "--imgsz", 256), []
    first = predictor.pipeline.adapter.model.layout.norms[0]
    first.on_output(lambda output: sizes.append(output.shape[3] * first.stride))
    assert predictor(zoo.frames()[0]).image_size == zoo.frames()[0].shape[:2]
    assert sizes == [256]


def test_imgsz_scales_the_frames_of_a_module_that_does_not(predictor_for):
    width = zoo.frames()[0].shape[1]
    found = predictor_for("whole_frame", "--imgsz", width // 2)(zoo.frames()[0])
    assert found.pred_boxes.tensor[0].tolist() == pytest.approx([0, 0, 20, 20])
    with pytest.raises(UserError, match=r"--imgsz and INPUT\.MAX_SIZE_TEST"):
        predictor_for("whole_frame", "--imgsz", 64, "INPUT.MAX_SIZE_TEST", 64)


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ([], ["car", "person"]),
        (["--min-score", 0.5], ["car"]),
        (["--max-det", 1], ["car"]),
        (["--classes", "0,2"], ["person"]),
        (["--classes", "Person", "--max-det", 1], ["person"]),
        (["--classes", "person,car,background"], ["car", "person"]),
        (["--classes", "none,bus,dog"], ["bus", "dog"]),
    ],
)
def test_the_limits(predictor_for, words, names):
    predictor = predictor_for("whole_frame", *words)
    assert [predictor.class_names[label] for label in predictor(zoo.frames()[0]).pred_classes] == names


def test_iou_reaches_the_models_own_nms(predictor_for):
    assert predictor_for("faster", "--iou", 0.9).pipeline.adapter.model.module.roi_heads.nms_thresh == 0.9


def test_a_number_is_a_gpu():
    assert parsed("--model", "x.pt", "--device", "1").device == "cuda:1"


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--threshold", "25", "0 to 1"),
        ("--min-score", "30%", "from 0 to 1, such as 0.3,"),
        ("--iou", "nan", "from 0 to 1"),
        ("--imgsz", "640x480", "a whole number"),
        ("--max-det", "0", "a whole number from 1"),
        ("--device", "0,1", "one device"),
    ],
)
def test_a_value_out_of_range_is_refused(capsys, flag, value, message):
    with pytest.raises(SystemExit):
        parsed("--model", "x.pt", flag, value)
    assert message in capsys.readouterr().err


def shown_for(cfg, key, value):
    with pytest.raises(UserError) as error:
        apply_overrides(cfg, [key, value])
    [word] = shlex.split(re.search("takes a value like (.+), not ", str(error.value))[1])
    return word


def test_a_list_is_shown_as_it_must_be_typed(tmp_path):
    cfg = default_config()
    apply_overrides(cfg, ["MODEL.CLASS_NAMES", shown_for(cfg, "MODEL.CLASS_NAMES", "car,traffic light")])
    assert cfg.MODEL.CLASS_NAMES == ("car", "traffic light")
    (tmp_path / "own.yaml").write_text("VERSION: 2\nMODEL:\n  CLASS_NAMES: car,person\n")
    with pytest.raises(UserError, match=re.escape("MODEL.CLASS_NAMES takes a value like ('car', 'person')")):
        load_config(tmp_path / "own.yaml")


def test_every_keys_error_shows_a_value_that_works():
    cfg = default_config()
    for key, default in list(config_items(cfg)):
        if default is not None and not isinstance(default, str):
            shown = shown_for(cfg, key, "a,b")
            apply_overrides(cfg, [key, shown])
            assert shown not in ("()", "[]"), key
