"""Each kind of Ultralytics model, as a checkpoint and as an export, against the library's own `predict`."""

import copy
import math
from functools import cache

import cv2
import numpy as np
import onnx
import pytest
import torch

import zoo
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, UserError, load_model_config
from cd_buffer_d2.config.limits import MAX_COUNT, MAX_IOU, MIN_SCORE
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.families.yolo.masks import masks_in_frame
from cd_buffer_d2.video import read_detections

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")

NAMES = ["bus", "car", "cat"]
CUT = 0.05  # the default of MIN_SCORE
ON_CPU = ["MODEL.DEVICE", "cpu", "TTA.RUNTIME", False]
BACKBONE = [[-1, 1, "Conv", [width, 3, 2]] for width in (8, 8, 16, 16, 32)]
# The library's class, its head with that head's arguments, and other entries of its YAML.
KINDS = {
    "detect": ("DetectionModel", "Detect", [], {}),
    "grey": ("DetectionModel", "Detect", [], {"channels": 1}),
    "two_heads": ("DetectionModel", "Detect", [], {"end2end": True}),
    "nms_free": ("DetectionModel", "Detect", [], {"end2end": True}),
    "segment": ("SegmentationModel", "Segment", [8, 16], {}),
    "pose": ("PoseModel", "Pose", [[4, 3]], {"kpt_shape": [4, 3]}),
    "flat_pose": ("PoseModel", "Pose", [[4, 2]], {"kpt_shape": [4, 2]}),
    "obb": ("OBBModel", "OBB", [1], {}),
    "world": ("WorldModel", "WorldDetect", [512, True], {}),
    "yoloe": ("YOLOEModel", "YOLOEDetect", [512, True], {}),
    "rtdetr": ("RTDETRDetectionModel", "RTDETRDecoder", [32, 20, 2, 2, 1, 32], {}),
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("YOLO_CONFIG_DIR", str(tmp_path_factory.mktemp("settings")))
        yield pytest.importorskip("ultralytics")


@pytest.fixture(scope="module")
def saved(library, tmp_path_factory):
    """saved("pose") is a tiny random model's checkpoint. With arguments for `export`, it is the export."""

    @cache
    def file_of(kind, trained_at=128, **export):
        path = tmp_path_factory.mktemp(kind) / "model.pt"
        task = {"Segment": "segment", "Pose": "pose", "OBB": "obb"}.get(KINDS[kind][1], "detect")
        torch.save({"model": network_of(kind), "train_args": {"imgsz": trained_at, "task": task}}, path)
        if export:
            return library.YOLO(path).export(format="onnx", simplify=False, verbose=False, **export)
        return str(path)

    return file_of


@torch.no_grad()
def network_of(kind):
    from ultralytics.nn import tasks

    model, head, arguments, entries = KINDS[kind]
    channels = entries.get("channels", 3)
    described = {"nc": 3, "backbone": BACKBONE, "head": [[[2, 3, 4], 1, head, ["nc", *arguments]]], **entries}
    torch.manual_seed(0)
    network = getattr(tasks, model)(copy.deepcopy(described), ch=channels, nc=3, verbose=False).eval()
    network.names = NAMES if kind == "world" else dict(enumerate(NAMES))  # as `set_classes` leaves them
    if kind == "yoloe":
        network.set_classes(NAMES, torch.randn(1, 3, 512))
    for name, layer in network.named_modules():
        if isinstance(layer, torch.nn.Conv2d) and layer.bias is not None and "cv3" in name:
            layer.bias.fill_(-3.2 if kind not in ("world", "yoloe") else 0)
        elif type(layer).__name__ == "BNContrastiveHead":
            layer.bias.fill_(-3.2)
    batch = torch.stack([zoo.as_tensor(cv2.resize(frame, (128, 64))) for frame in zoo.frames()])
    zoo.calibrated(network, batch[:, :channels])
    if kind == "nms_free":
        network.end2end = True
        network.fuse(verbose=False)
    return network


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def assert_like_predict(found, result):
    theirs = result.boxes if result.obb is None else result.obb
    zoo.assert_like_library(found, {"boxes": theirs.xyxy, "scores": theirs.conf, "labels": theirs.cls}, 2e-3)
    described = [(found.pred_boxes.tensor / 100, found.scores), (theirs.xyxy / 100, theirs.conf)]
    order = torch.cdist(*map(torch.column_stack, described), p=1).argmin(1)
    extras = set(found.get_fields()) - {"pred_boxes", "scores", "pred_classes"}
    if result.obb is not None:
        assert extras == {"pred_rotated_boxes"}
        expected = result.obb.xywhr[order] * torch.tensor([1, 1, 1, 1, -180 / math.pi])
        torch.testing.assert_close(found.pred_rotated_boxes, expected, atol=0.05, rtol=0)
    elif result.keypoints is not None:
        assert extras == {"pred_keypoints"}
        expected = torch.nn.functional.pad(result.keypoints.data[order], (0, 1), value=1)[..., :3]
        torch.testing.assert_close(found.pred_keypoints, expected, atol=0.05, rtol=0)
    elif result.masks is not None:
        from ultralytics.utils.ops import scale_masks

        assert extras == {"pred_masks"}
        expected = scale_masks(result.masks.data[None, order].float(), found.image_size)[0] > 0.5
        assert overlap(found.pred_masks, expected) > 0.85  # these have been rounded at two sizes
    else:
        assert not extras


def assert_runs_as_in_the_library(library, path, overrides=(), **arguments):
    predictor = AdaptivePredictor(path, method="none", overrides=[*ON_CPU, *overrides])
    assert predictor.class_names == NAMES
    model = library.YOLO(path)
    for frames in (zoo.frames()[2:], zoo.frames()):
        results = model.predict(frames, verbose=False, **{"conf": CUT} | arguments)
        for found, result in zip(predictor(frames), results, strict=True):
            assert_like_predict(found, result)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint(library, saved, kind):
    assert_runs_as_in_the_library(library, saved(kind))


@pytest.mark.parametrize(
    ("kind", "export"),
    [
        ("detect", {"imgsz": (64, 128), "batch": 2}),
        ("grey", {"dynamic": True}),
        ("segment", {"imgsz": 96}),
        ("pose", {"nms": True, "conf": CUT}),
        ("obb", {"imgsz": 96}),
        ("two_heads", {"nms": False}),
        ("rtdetr", {"imgsz": 96}),
    ],
)
def test_an_export(library, saved, kind, export):
    size = {"imgsz": 128} if "dynamic" in export else {}  # the library would not read it from such a file
    assert_runs_as_in_the_library(library, saved(kind, **export), **size)


@pytest.mark.parametrize(("frame", "canvas"), [((90, 200), (64, 128)), ((117, 51), (96, 96))])
def test_masks_are_the_librarys_at_the_frames_size(library, frame, canvas):
    from ultralytics.utils.ops import process_mask_native

    torch.manual_seed(0)
    logits = torch.randn(8, canvas[0] // 4, canvas[1] // 4)
    boxes = (torch.rand(8, 2, 2).sort(1).values * torch.tensor(frame[::-1])).flatten(1)
    expected = process_mask_native(logits, torch.eye(8), boxes, frame).bool()
    assert overlap(masks_in_frame(logits, boxes, frame, canvas), expected) > 0.95


def test_an_export_of_the_yolov5_repository(library, tmp_path):
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 13]>
        fixed (float[1, 3, 64, 64] images) => (float[1, 2, 7] output0)
        <float[1, 2, 7] rows = {32, 32, 16, 8, 0.5, 0.2, 0.8, 9, 30, 4, 4, 0.01, 0.9, 0.9}> {
            output0 = Identity(rows)
        }""")
    onnx.save(model, path := tmp_path / "yolov5.onnx")
    with pytest.raises(UserError, match="lacks the metadata"):
        load_model_config(path)
    onnx.helper.set_model_props(model, {"stride": "32", "names": "{0: 'bus', 1: 'car'}"})
    onnx.save(model, path)
    found = AdaptivePredictor(path, method="none", overrides=ON_CPU)(np.zeros((64, 128, 3), np.uint8))
    assert found.pred_boxes.tensor.tolist() == [[48, 24, 80, 40]]
    assert (found.scores.tolist(), found.pred_classes.tolist()) == (pytest.approx([0.4]), [1])


@pytest.mark.parametrize("kind", ["detect", "obb", "rtdetr"])
def test_the_settings_are_the_librarys(library, saved, kind):
    overrides = ["INPUT.LONGER_SIDE", 192, MIN_SCORE, 0.06, MAX_COUNT, 7]
    nms = {} if kind == "rtdetr" else {"iou": 0.2}
    overrides += [MAX_IOU, 0.2] * len(nms)
    assert_runs_as_in_the_library(library, saved(kind), overrides, imgsz=192, conf=0.06, max_det=7, **nms)


def detect(model):
    inputs = [{"image": zoo.as_tensor(zoo.frames()[0]).mul(255).round()}]
    with torch.no_grad():
        return model.run(inputs, model.sizes_of(inputs)).detections[0]


@pytest.mark.parametrize("kind", ["segment", "rtdetr", "nms_free", "export"])
def test_the_cut_can_be_lowered_between_frames(saved, kind):
    path = saved("segment", imgsz=96) if kind == "export" else saved(kind)
    model = build_source_model(load_model_config(path, [*ON_CPU, MIN_SCORE, 0.999]))
    assert len(detect(model)) == 0
    model.set_min_score(CUT)
    assert (len(detect(model)) > 0, model.cut) == (True, 0.999)


@pytest.mark.parametrize("kind", ["detect", "rtdetr"])
def test_a_box_competes_as_a_kept_class(saved, kind):
    def found(*overrides):
        settings = [*ON_CPU, MIN_SCORE, 0.0, MAX_IOU, 1.0, MAX_COUNT, 1000, *overrides]
        return detect(build_source_model(load_model_config(saved(kind), settings)))

    everything, cars = found(), found("MODEL.KEPT_CLASSES", ["car"])
    assert set(cars.pred_classes.tolist()) == {1}
    as_before = everything.scores[everything.pred_classes == 1]
    assert len(cars) == len(everything) > len(as_before)
    assert set(as_before.tolist()) <= set(cars.scores.tolist())


@pytest.mark.parametrize("kind", ["grey", "segment", "world", "rtdetr"])
def test_methods_attach_to_the_backbone(saved, kind):
    cfg = load_model_config(saved(kind), ON_CPU)
    unadapted = AdaptivePredictor(cfg, method="none")(zoo.frames())[0]
    always = ["TTA.CD_BUFFER.RELATIVE", False]  # random weights need not see the fog
    for method in ("cd_buffer", "norm"):
        predictor = AdaptivePredictor(cfg, source="scenes_train+limit=2", method=method, overrides=always)
        predictor(zoo.frames())
        assert predictor(zoo.frames())[0].scores.tolist() != unadapted.scores.tolist()
    assert [site.stride for site in predictor.pipeline.adapter.model.layout.norms[:5]] == [2, 4, 8, 16, 32]


def test_bfloat16_leaves_the_boxes_of_a_wide_frame_in_place(saved):
    path, frame = saved("detect", trained_at=(32, 1280)), cv2.resize(zoo.frames()[0], (1280, 32))
    settings = [*ON_CPU, MIN_SCORE, 0.0, MAX_IOU, 1.0, MAX_COUNT, 2000]
    exact, reduced = (
        AdaptivePredictor(path, method="none", overrides=[*settings, "TTA.PRECISION", precision])
        for precision in ("float32", "bfloat16")
    )
    boxes = [predictor(frame).pred_boxes.tensor for predictor in (reduced, exact)]
    far = boxes[0][boxes[0][:, 0] > 1024]  # there bfloat16 has steps of 8 pixels
    assert torch.cdist(far, boxes[1], p=math.inf).amin(1).median() < 0.5


def test_what_cannot_work_is_refused(library, saved, tmp_path):
    from ultralytics.nn.tasks import ClassificationModel

    described = {"nc": 3, "backbone": BACKBONE, "head": [[-1, 1, "Classify", ["nc"]]]}
    classifier = {"model": ClassificationModel(described, verbose=False), "train_args": {"task": "classify"}}
    torch.save(classifier, tmp_path / "classifier.pt")
    torch.save({"weights": torch.zeros(1)}, tmp_path / "other.pt")
    (tmp_path / "cut.onnx").write_bytes(b"\x08\x07 cut short")
    for model, overrides, message in [
        (tmp_path / "classifier.pt", [], "'classify', which gives no boxes"),
        (tmp_path / "other.pt", [], "Ultralytics cannot load"),
        (tmp_path / "cut.onnx", [], "Cannot load .*cut.onnx"),
        (saved("obb", imgsz=96), ["INPUT.LONGER_SIDE", 64], "only 96x96 pixels.*imgsz=64"),
        (saved("rtdetr", imgsz=96), [MAX_COUNT, 21], "at most 20 detections"),
    ]:
        with pytest.raises(UserError, match=message):
            AdaptivePredictor(model, overrides=[*ON_CPU, *overrides])
    with pytest.raises(UserError, match="Give its file"):
        AdaptivePredictor.from_module(library.YOLO(saved("detect")))


def test_a_state_belongs_to_one_export(saved, tmp_path):
    first, second = (
        AdaptivePredictor(saved(kind, imgsz=96), overrides=ON_CPU) for kind in ("obb", "segment")
    )
    copy.deepcopy(first).save(tmp_path / "state")
    first.load(tmp_path / "state")
    with pytest.raises(UserError, match=r"other MODEL\.WEIGHTS"):
        second.load(tmp_path / "state")


@pytest.mark.parametrize(
    ("kind", "method", "entry"),
    [
        ("segment", "auto", "segmentation"),
        ("pose", "auto_thorough", "keypoints"),
        ("obb", "auto", "rotated_box"),
    ],
)
def test_the_extras_of_tracked_objects_reach_the_results(saved, tmp_path, kind, method, entry):
    (tmp_path / "frames").mkdir()
    street = cv2.resize(zoo.frames()[0], (200, 96))
    for index in range(4):
        cv2.imwrite(str(tmp_path / f"frames/{index}.png"), street[:, index : index + 192])
    words = [
        "--model",
        saved(kind),
        "--method",
        method,
        "--max-det",
        "4",
        "--threshold",
        "0",
        *map(str, ON_CPU),
    ]
    main(["predict", *words, "--input", str(tmp_path / "frames"), "--output", str(tmp_path / "out")])
    found = read_detections(tmp_path / "out/detections.json")["frames"][-1]["detections"]
    assert found
    assert all(entry in each for each in found)
    assert any("track_id" in each for each in found)
