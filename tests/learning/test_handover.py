"""Each family learns from another family's teacher, and its own library runs the model that is written."""

import pickletools
import zipfile

import numpy as np
import pytest
import torch
from detectron2.engine import DefaultPredictor
from detectron2.structures import Boxes, Instances

import toy_camera as toy
import zoo
from cd_buffer_d2 import AdaptivePredictor, learn
from cd_buffer_d2.learning.judge import Verdict
from cd_buffer_d2.modeling.building import build_source_model, seeded_draws
from cd_buffer_d2.modeling.detector import IGNORED

FRAME = toy.frame(100)
CUT = 0.05  # the default of MODEL.ROI_HEADS.SCORE_THRESH_TEST


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return toy.write_frames(tmp_path_factory.mktemp("night"), range(60))


@pytest.fixture
def learnt(night, tmp_path, monkeypatch):
    """learnt(model) gives the written model's path, and our detections with the state."""
    monkeypatch.setattr(Verdict, "objection", None)  # a random model gains nothing in three steps

    def run(model, *overrides, size=(), **flags):
        overrides = ["MODEL.DEVICE", "cpu", *overrides]
        teacher = f"{toy.__file__}:build"
        outcome = learn(
            model,
            night,
            tmp_path / "learnt",
            teacher=teacher,
            steps=3,
            overrides=[*overrides, *size],
            **flags,
        )
        predictor = AdaptivePredictor(model, method="none", overrides=overrides)
        before = predictor(FRAME)
        predictor.load(outcome.state)
        after = predictor(FRAME)
        assert predictor.status.corrections == ("learnt weights",)
        assert before.scores.tolist() != pytest.approx(after.scores.tolist(), abs=1e-4)
        return outcome.model, after

    return run


@pytest.mark.parametrize("variant", ["bn", "frozen", "mask"])
def test_detectron2(learnt, tiny_config, variant):
    cfg = tiny_config("MODEL.CLASS_NAMES", ("car", "person"), variant=variant)
    cfg.MODEL.WEIGHTS, found = learnt(cfg)
    theirs = DefaultPredictor(cfg)(FRAME)["instances"]
    expected = {"boxes": theirs.pred_boxes.tensor, "scores": theirs.scores, "labels": theirs.pred_classes}
    zoo.assert_like_library(found, expected)


def test_torchvision(learnt):
    path, found = learnt(f"{zoo.__file__}:torchvision_detector", "MODEL.CLASS_NAMES", ("car", "person"))
    model = zoo.torchvision_detector()
    model.load_state_dict(torch.load(path))
    with torch.no_grad():
        zoo.assert_like_library(found, model([zoo.as_tensor(FRAME)])[0])


@pytest.mark.parametrize(("family", "car"), [("torchvision", 2), ("detr", 1)])
def test_a_softmax_learns_with_some_classes_dropped(learnt, tmp_path, family, car):
    for part in zoo.transformers_detector("detr") if family == "detr" else ():
        part.save_pretrained(tmp_path / "source")
    model = tmp_path / "source" if family == "detr" else f"{zoo.__file__}:torchvision_detector"
    _, found = learnt(model, "MODEL.CLASS_NAMES", ("person", "car"), "MODEL.KEPT_CLASSES", ("car",))
    assert set(found.pred_classes.tolist()) <= {car}


def test_ultralytics(learnt, tmp_path, monkeypatch):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    source, size = zoo.smallest_yolo(tmp_path), ["INPUT.LONGER_SIDE", 96]
    path, found = learnt(source, "MODEL.CLASS_NAMES", ("car", "person"), size=size, export="onnx")
    library = pytest.importorskip("ultralytics")
    exported = library.YOLO(path)
    assert (
        exported.names == {0: "car", 1: "person"}
        and exported.ckpt["origin"]["teacher"] == "toy_camera.py:build"
    )
    graph = (
        library.YOLO(tmp_path / "learnt/model.onnx")
        .predict(FRAME, conf=CUT, imgsz=96, verbose=False)[0]
        .boxes
    )
    zoo.assert_like_library(found, {"boxes": graph.xyxy, "scores": graph.conf, "labels": graph.cls}, 1e-3)
    boxes = exported.predict(FRAME, conf=CUT, verbose=False)[0].boxes
    zoo.assert_like_library(found, {"boxes": boxes.xyxy, "scores": boxes.conf, "labels": boxes.cls}, 1e-3)
    with zipfile.ZipFile(path) as archive:
        [pickled] = (archive.read(name) for name in archive.namelist() if name.endswith("data.pkl"))
    named = " ".join(str(argument) for _, argument, _ in pickletools.genops(pickled))
    assert "ultralytics" in named and "cd_buffer" not in named


def test_a_fused_yolo_without_nms(learnt, tmp_path, monkeypatch):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    path, found = learnt(
        zoo.smallest_yolo(tmp_path, fused_without_nms=True), "MODEL.CLASS_NAMES", ("car", "person")
    )
    boxes = pytest.importorskip("ultralytics").YOLO(path).predict(FRAME, conf=CUT, verbose=False)[0].boxes
    zoo.assert_like_library(found, {"boxes": boxes.xyxy, "scores": boxes.conf, "labels": boxes.cls}, 1e-3)


def test_detectron2_learns_nothing_from_an_object_that_is_cut_off(tiny_config):
    model, losses = build_source_model(tiny_config()), []
    labels = Instances((64, 96), gt_boxes=Boxes(torch.tensor([[8.0, 8, 40, 40], [70, 0, 96, 30]])))
    labels.gt_classes, labels.gt_scores = torch.tensor([0, 0]), torch.tensor([1, IGNORED])
    image = torch.rand(3, 64, 96, generator=torch.Generator().manual_seed(0)) * 255
    for region in (np.s_[:, :0], np.s_[:, :30, 70:], np.s_[:, 34:, 70:]):
        other = image.clone()
        other[region] = other[region].flip(2)
        with seeded_draws(0, model.device):
            losses.append(model.training_loss(other, labels, [0]).item())
    assert losses[1] == pytest.approx(losses[0], abs=1e-6) and losses[2] != pytest.approx(losses[0], abs=1e-6)


@pytest.mark.parametrize("name", ["detr", "rt_detr"])
def test_transformers(learnt, tmp_path, name):
    """There is no cut, since three steps can take a random model's scores anywhere."""
    for part in zoo.transformers_detector(name):
        part.save_pretrained(tmp_path / "source")
    no_cut = "MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.0
    path, found = learnt(tmp_path / "source", "MODEL.CLASS_NAMES", ("car", "person"), *no_cut)
    library = pytest.importorskip("transformers")
    network = library.AutoModelForObjectDetection.from_pretrained(path)
    processor = library.AutoImageProcessor.from_pretrained(path)
    with torch.no_grad():
        outputs = network(**processor(FRAME[:, :, ::-1].copy(), return_tensors="pt"))
    zoo.assert_like_library(found, processor.post_process_object_detection(outputs, 0, [toy.SIZE])[0], 1e-3)
