"""Modules and callables with torchvision's calling convention."""

import copy
import threading

import cv2
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor, TTATrainer, UserError, load_model_config
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.model_config import model_identity

from_module = AdaptivePredictor.from_module


def builder(folder):
    """It hands out one and the same module."""
    (folder / "mine.py").write_text(
        "import zoo\nMODEL = zoo.torchvision_detector()\ndef build(): return MODEL"
    )
    return f"{folder}/mine.py:build"


@pytest.mark.parametrize("kind", ["faster", "fcos", "mask", "scripted"])
@torch.no_grad()
def test_none_gives_torchvisions_detections(kind):
    module = zoo.torchvision_detector(kind)
    given = torch.jit.script(module) if kind == "scripted" else module
    with torch.enable_grad():
        found = copy.deepcopy(from_module(given, method="none"))(zoo.frames())
    for ours, theirs in zip(found, module([zoo.as_tensor(frame) for frame in zoo.frames()]), strict=True):
        zoo.assert_like_library(ours, theirs)
        if kind == "mask":
            assert (ours.pred_masks != (theirs["masks"][:, 0] > 0.5)).float().mean() < 1e-3
            assert ours.pred_masks.any()


class Caching(zoo.Plain):
    """Keeps a buffer of the latest batch's size, and something that is no tensor in its state dict."""

    def __init__(self, inference):
        super().__init__()
        self.inference = inference
        self.register_buffer("grid", torch.zeros(1))

    def features(self, batch):
        with torch.inference_mode(self.inference):
            self.grid = torch.zeros(1 if self.inference else batch.shape[2:])
        return self.trunk(batch)

    def get_extra_state(self):
        return {"version": 1}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("method", ["auto", "cd_buffer"])
def test_a_module_with_caches_and_extra_state_is_copied_and_reset(method, inference):
    predictor = from_module(Caching(inference), "scenes_train+limit=2", method)
    first = predictor(zoo.frames())
    tiny.assert_same_detections(copy.deepcopy(predictor)(zoo.frames()), predictor(zoo.frames()))
    predictor.reset()
    tiny.assert_same_detections(predictor(zoo.frames()), first)


@pytest.mark.parametrize("convert", ["script", "trace", "fx"])
def test_the_default_method_takes_a_converted_trunk(convert):
    eager, trunk = zoo.Plain(), zoo.Plain().trunk
    converted = zoo.Plain(
        {
            "script": torch.jit.script,
            "trace": lambda layers: torch.jit.trace(layers, torch.zeros(1, 3, 32, 32)),
            "fx": torch.fx.symbolic_trace,
        }[convert](trunk)
    )
    converted.load_state_dict(eager.state_dict())
    expected, predictor = (
        from_module(module, overrides=["TTA.AUTO.EARLY_NORMS", False]) for module in (eager, converted)
    )
    predictor.reset()
    tiny.assert_same_detections(copy.deepcopy(predictor)(zoo.frames()), expected(zoo.frames()), 1e-5)


@pytest.mark.parametrize(
    ("method", "build"),
    [(name, zoo.Plain) for name in ("cd_buffer", "cd_buffer_plus", "norm", "dua", "actmad", "pruning_tta")]
    + [("cd_buffer", zoo.torchvision_detector)],
)
def test_a_method_adapts_saves_and_resets_and_leaves_the_module_alone(method, build, tmp_path):
    module, frames = build().train(), zoo.frames()
    before = copy.deepcopy(module.state_dict())
    described = [
        (type(part), len(part._forward_hooks), len(part._forward_pre_hooks)) for part in module.modules()
    ]
    predictor = from_module(
        module,
        "scenes_train+limit=3",
        method,
        ["background", "car", "person"],
        overrides=["TTA.GUARD", False],
    )
    first = predictor(frames)
    predictor.save(tmp_path / "state")
    twin, second = copy.deepcopy(predictor), predictor(frames)
    unadapted = from_module(module, method="none")(frames)
    assert second[0].scores.tolist() != unadapted[0].scores.tolist()
    tiny.assert_same_detections(twin(frames), second)
    predictor.reset()
    tiny.assert_same_detections(predictor(frames), first)
    predictor.load(tmp_path / "state")
    tiny.assert_same_detections(predictor(frames), second)

    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0, check_stride=True)
    assert all(part.training for part in module.modules())
    assert all(weight.requires_grad and weight.grad is None for weight in module.parameters())
    assert described == [
        (type(m), len(m._forward_hooks), len(m._forward_pre_hooks)) for m in module.modules()
    ]
    assert torch.is_grad_enabled()


def test_a_callable_gets_the_frame_corrections_and_refuses_the_rest():
    module, seen, lock = zoo.Plain(), [], threading.Lock()

    class Session(nn.Module):  # like a runtime's, it cannot be copied, and gives arrays
        def __init__(self):
            super().__init__()
            self.lock = lock

        @torch.no_grad()
        def forward(self, images):
            seen.append(images[0].mean())
            return [{key: value.numpy() for key, value in found.items()} for found in module(images)]

    dark = [frame // 4 for frame in zoo.frames(tiny.SOURCE)]
    for model in (Session(), Session().forward):
        found = copy.deepcopy(from_module(model, tiny.SOURCE, "cd_buffer_plus"))(dark)
        assert len(found[0]) == 1
        assert seen[-1] > 2 * zoo.as_tensor(dark[0]).mean()
        with pytest.raises(UserError, match=r"cd_buffer needs norm layers.*one of: .*cd_buffer_plus.*none"):
            from_module(model, tiny.SOURCE, "cd_buffer")
    with pytest.raises(UserError, match=r"tent reads the box head.*one of: actmad, auto,.*dua.*norm"):
        from_module(module, method="tent")


def test_a_module_that_cannot_be_copied_once_it_has_run_is_refused_with_a_mend_that_works():
    class Lazy(zoo.Plain):
        def forward(self, images):
            self.lock = threading.Lock()
            return super().forward(images)

    module = Lazy().eval()
    predictor = from_module(module)
    predictor(zoo.frames()[0])
    with pytest.raises(UserError, match=r"cannot be copied once it has run.*lambda images"):
        copy.deepcopy(predictor)
    assert len(from_module(lambda images: module(images))(zoo.frames(tiny.SOURCE)[0])) == 1


@torch.no_grad()
def test_max_size_scales_the_longer_side_and_the_boxes_come_back():
    def whole_image(images):
        sizes.extend(tuple(image.shape[1:]) for image in images)
        return [{"boxes": [[0, 0, x.shape[2], x.shape[1]]], "scores": [1], "labels": [7]} for x in images]

    sizes = []
    predictor = from_module(whole_image, method="none", max_size=64)
    found = predictor([cv2.resize(zoo.frames()[0], size) for size in ((200, 100), (16, 32))])
    assert sizes == [(32, 64), (64, 32)]
    assert [each.pred_boxes.tensor.tolist() for each in found] == [[[0, 0, 200, 100]], [[0, 0, 16, 32]]]
    assert predictor.class_names[found[0].pred_classes[0]] == "class 7"


def test_class_names_go_by_label():
    module = zoo.torchvision_detector()
    for given in (
        ["car", "person"],
        ["background", "car", "person"],
        {0: "background", 2: "person", 1: "car"},
    ):
        predictor = from_module(module, method="none", class_names=given)
        assert predictor.class_names == ["background", "car", "person"]
    coco = from_module(zoo.torchvision_detector(labels=91), tiny.SOURCE, "none")
    assert coco.class_names[1:4] == ["person", "bicycle", "car"]
    with pytest.raises(UserError, match="NUM_CLASSES is 3"):
        from_module(module, method="none", class_names=["car"])
    with pytest.raises(UserError, match=r'labels from 1 to 1.*"background" first'):
        from_module(zoo.Plain(), method="none", class_names=["car"])(zoo.frames())


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (torch.zeros(1, 6), "returned a Tensor"),
        ([{"boxes": [], "scores": []}], r"\['boxes', 'scores'\]"),
        ([{"boxes": torch.zeros(2, 5), "scores": [1, 1], "labels": [0, 0]}], r"shapes \(2, 5\)"),
    ],
)
def test_another_convention_is_named(output, message):
    with pytest.raises(UserError, match=message):
        from_module(lambda images: output, method="none")(zoo.frames()[0])


def test_bfloat16_keeps_the_digits_of_the_boxes():
    module = zoo.torchvision_detector("fcos")
    seen = []
    module.backbone.body.layer1.register_forward_hook(lambda _, __, output: seen.append(output.dtype))
    module.head.register_forward_hook(lambda _, __, output: seen.append(output["bbox_regression"].dtype))
    predictor = from_module(
        module, tiny.SOURCE, "cd_buffer", overrides=["TTA.PRECISION", "bfloat16", "TTA.GUARD", False]
    )
    assert len(predictor(zoo.frames()[0]))
    assert seen[-2:] == [torch.bfloat16, torch.float32]


def test_a_forward_pass_without_gradients_still_learns():
    class Guarded(zoo.Plain):
        forward = torch.no_grad()(zoo.Plain.forward)

    outcomes = []
    for module in (zoo.Plain(), Guarded()):
        predictor = from_module(
            module, tiny.SOURCE, "cd_buffer", overrides=["TTA.LR", 0.01, "TTA.GUARD", False]
        )
        outcomes.append([predictor(zoo.frames()) for _ in range(2)][-1])
    tiny.assert_same_detections(*outcomes)


def test_statistics_of_another_inner_size_are_refused(tmp_path):
    module, stored = zoo.torchvision_detector(), ["TTA.STATS", tmp_path / "clear"]
    from_module(module, tiny.SOURCE, "cd_buffer", overrides=stored)
    from_module(module, method="cd_buffer", overrides=stored)
    module.transform.min_size = (96,)
    with pytest.raises(UserError, match="other preprocessing inside the model"):
        from_module(module, method="cd_buffer", overrides=stored)


def test_a_builder_is_scored_in_the_datasets_classes(tmp_path):
    """The model answers with the labels themselves, under other numbers and among many more classes."""
    (tmp_path / "oracle.py").write_text(
        f"""
from cd_buffer_d2.data import load_dataset
def class_names():
    return ["kite", "pedestrian", "dog", "car", "cup"]
def build():
    dataset = load_dataset({tiny.FOG!r})
    records, label = iter(dataset.records), [class_names().index(n.lower()) for n in dataset.class_names]
    def answer(record):
        objects = [each for each in record["annotations"] if not each["iscrowd"]]
        labels = [label[each["category_id"]] for each in objects] + [2]
        boxes = [each["bbox"] for each in objects] + [[0, 0, 9, 9]]
        return {{"boxes": boxes, "labels": labels, "scores": [1] * len(labels)}}
    return lambda images: [answer(next(records)) for _ in images]
"""
    )
    settings = {"DATASETS.TEST": (tiny.FOG,), "TTA.METHOD": "none", "TTA.CURVE_POINTS": 0}
    settings |= {"OUTPUT_DIR": tmp_path / "out", "DATALOADER.NUM_WORKERS": 0, "MODEL.DEVICE": "cpu"}
    [row] = TTATrainer(load_model_config(f"{tmp_path}/oracle.py:build", tiny.pairs(settings))).train()
    assert row["AP50"] == pytest.approx(100)


def test_a_builder_takes_weights_and_is_identified_by_them(tmp_path):
    spec, module = builder(tmp_path), zoo.torchvision_detector()
    nn.init.normal_(module.roi_heads.box_predictor.cls_score.weight)
    torch.save(module.state_dict(), tmp_path / "weights.pth")
    cfg = load_model_config(spec, ["MODEL.WEIGHTS", tmp_path / "weights.pth", "MODEL.DEVICE", "cpu"])
    found = AdaptivePredictor(cfg, method="none")(zoo.frames()[0])
    zoo.assert_like_library(found, module([zoo.as_tensor(zoo.frames()[0])])[0])
    identities = [model_identity(each) for each in (cfg, load_model_config(spec), load_model_config(spec))]
    assert identities[0] != identities[1] == identities[2]
    as_built = AdaptivePredictor(load_model_config(spec, ["MODEL.DEVICE", "cpu"]), method="none")
    expected = zoo.torchvision_detector()([zoo.as_tensor(zoo.frames()[0])])[0]
    zoo.assert_like_library(as_built(zoo.frames()[0]), expected)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("mine.py", "lacks the function"),
        ("mine.py:biuld", "Did you mean build"),
        ("yolo11n.pt", "no file or folder.*Nothing is downloaded"),
        ("", "no known family"),
    ],
)
def test_a_wrong_model_is_named(tmp_path, ending, message):
    builder(tmp_path)
    with pytest.raises(UserError, match=message):
        load_model_config(tmp_path / ending)


def test_the_trunk_sees_the_picture_and_its_boxes_where_the_seam_says(tmp_path):
    """A module that shrinks its images to 40 rows and centres them on a square."""
    (tmp_path / "boxed.py").write_text(
        """
import torch, zoo
from torch.nn import functional as F
class Boxed(zoo.Plain):
    def features(self, batch):
        return self.trunk(F.pad(F.interpolate(batch, (40, 60)), (2, 2, 12, 12), value=0.5))
"""
    )
    model = build_source_model(load_model_config(f"{tmp_path}/boxed.py:Boxed", ["MODEL.DEVICE", "cpu"]))
    inputs = [{"image": F.interpolate(zoo.as_tensor(zoo.frames()[0])[None], (80, 240))[0] * 255}]
    sizes = model.sizes_of(inputs)
    assert sizes.own == ((52, 62),)
    result = model.run(inputs, sizes)
    expected = result.detections[0].pred_boxes.tensor / torch.tensor([4, 2, 4, 2]) + torch.tensor(
        [2, 12, 2, 12]
    )
    torch.testing.assert_close(result.rois[0].pred_boxes.tensor, expected)
