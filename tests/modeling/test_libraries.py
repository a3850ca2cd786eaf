"""Transformers and the example of a new family, against each library's own prediction."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import tiny
import zoo
from cd_buffer_d2 import MODEL_FAMILIES, AdaptivePredictor, UserError, load_model_config
from cd_buffer_d2.config.limits import MAX_COUNT, MIN_SCORE

THRESHOLD = 0.05  # MODEL.ROI_HEADS.SCORE_THRESH_TEST
ON_CPU = ["MODEL.DEVICE", "cpu"]


def assert_adapts(cfg, unadapted, trunk):
    for method in ("cd_buffer", "norm"):
        always = ["TTA.CD_BUFFER.RELATIVE", False]  # otherwise it takes a random model's fog for clear air
        predictor = AdaptivePredictor(cfg, source="scenes_train+limit=2", method=method, overrides=always)
        predictor(zoo.frames())  # cd_buffer changes nothing before it has learnt
        assert predictor(zoo.frames())[0].scores.tolist() != unadapted[0].scores.tolist()
    layout = predictor.pipeline.adapter.model.layout
    assert [site.stride for site in (layout.norms[0], layout.norms[-1])] == [2, 32]
    assert trunk(layout)


@pytest.mark.parametrize("name", ["rt_detr", "detr"])
def test_transformers(tmp_path, monkeypatch, name):
    pytest.importorskip("transformers")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))  # as after a download
    monkeypatch.setattr("transformers.utils.hub.TRANSFORMERS_CACHE", str(tmp_path), raising=False)  # before 5
    folder = tmp_path / "models--owner--tiny-v1.0/snapshots" / (commit := "a" * 40)
    (folder.parents[1] / "refs").mkdir(parents=True)
    (folder.parents[1] / "refs/main").write_text(commit)
    network, processor = zoo.transformers_detector(name)
    batch = processor([Image.fromarray(frame[:, :, ::-1]) for frame in zoo.frames()], return_tensors="pt")
    network.save_pretrained(folder)
    with pytest.raises(UserError, match="image processor"):
        load_model_config(folder)
    processor.save_pretrained(folder)

    cfg = load_model_config(folder if name == "rt_detr" else "owner/tiny-v1.0", ON_CPU)
    predictor = AdaptivePredictor(cfg, method="none")
    found, sizes = predictor(zoo.frames()), [frame.shape[:2] for frame in zoo.frames()]
    assert predictor.class_names == ["car", "person"]
    with torch.no_grad():
        expected = processor.post_process_object_detection(network(**batch), THRESHOLD, sizes)
    for ours, theirs in zip(found, expected, strict=True):
        zoo.assert_like_library(ours, theirs, 1e-3)
    assert_adapts(cfg, found, lambda layout: "ResNet" in type(layout.trunk).__name__)

    # A box whose best class is not kept competes as one that is, with the score that it has for that class.
    settings = ["INPUT.LONGER_SIDE", 128, "MODEL.KEPT_CLASSES", ["person"], MIN_SCORE, 0.0, MAX_COUNT, 4]
    people = AdaptivePredictor(cfg, method="none", overrides=settings)(zoo.frames()[0])
    size = dict.fromkeys(("shortest_edge", "longest_edge") if name == "detr" else ("height", "width"), 128)
    with torch.no_grad():
        [logits] = network(
            **processor(zoo.frames()[0][:, :, ::-1].copy(), size=size, return_tensors="pt")
        ).logits
    scores = (logits.softmax(1) if name == "detr" else logits.sigmoid())[:, 1].topk(4).values
    assert people.pred_classes.tolist() == [1] * 4
    torch.testing.assert_close(people.scores.sort(descending=True).values, scores, atol=1e-3, rtol=0)


def test_the_example_of_a_new_family(tmp_path, monkeypatch):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    graph = """
        <ir_version: 8, opset_import: ["": 13]>
        brightness (float[3, H, W] image) => (float[3, 4] boxes, float[3] scores, int64[3] labels)
        <float[3, 4] corners = {0, 0, 9, 9, 1, 2, 8, 9, 5, 5, 7, 8}, int64[3] colours = {0, 1, 2}> {
            scores = ReduceMean <axes = [1, 2], keepdims = 0> (image)
            boxes = Identity(corners)
            labels = Identity(colours)
        }"""
    model = onnx.parser.parse_model(graph)
    onnx.helper.set_model_props(model, {"names": json.dumps(["red", "green", "blue"])})
    onnx.save(model, path := tmp_path / "detector.onnx")
    monkeypatch.setattr(MODEL_FAMILIES, "_obj_map", dict(MODEL_FAMILIES))
    example = tiny.ROOT / "docs/examples/onnx_family.py"
    cfg = load_model_config(path, [*ON_CPU, "TTA.PLUGINS", [str(example)]])

    dark = [frame // 4 for frame in zoo.frames(tiny.SOURCE)]
    unadapted = AdaptivePredictor(cfg, method="none")
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    [scores] = session.run(["scores"], {"image": zoo.as_tensor(dark[0]).numpy()})
    np.testing.assert_allclose(unadapted(dark[0]).scores, scores, rtol=1e-5)
    assert unadapted.class_names == ["red", "green", "blue"]
    assert (
        AdaptivePredictor(cfg, source=tiny.SOURCE, method="cd_buffer_plus")(dark)[0].scores[0] > 2 * scores[0]
    )
    assert len(example.read_text().splitlines()) < 60


def test_the_optional_libraries_are_imported_only_when_asked_for(tmp_path):
    (tmp_path / "yolo.pt").touch()
    code = f"""
import sys, cd_buffer_d2
assert not {{"ultralytics", "transformers", "onnxruntime"}} & set(sys.modules)
sys.modules["ultralytics"] = None
cd_buffer_d2.load_model_config({str(tmp_path / "yolo.pt")!r})
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tiny.ROOT)
    assert run.stderr.strip().endswith('Run: pip install "ultralytics>=8.3.190"')
