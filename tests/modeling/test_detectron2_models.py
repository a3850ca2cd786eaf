"""Detectron2's other architectures and kinds of config, against its own model and DefaultPredictor."""

from pathlib import Path

import detectron2
import pytest
import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import LazyConfig, instantiate
from detectron2.engine import DefaultPredictor
from detectron2.modeling import BACKBONE_REGISTRY, build_model

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor, TTATrainer, UserError, load_config
from cd_buffer_d2.data.configured import class_names, set_source, stream_mapper
from cd_buffer_d2.modeling.detector import frame_outputs

SMALL = {
    "MODEL.RESNETS.NORM": "BN",
    "MODEL.ROI_HEADS.NUM_CLASSES": 2,
    "MODEL.ROI_HEADS.SCORE_THRESH_TEST": 0.0,
    "MODEL.ROI_MASK_HEAD.CONV_DIM": 4,
    "TEST.DETECTIONS_PER_IMAGE": 4,
}
PROJECT = """
from detectron2.layers import ShapeSpec
from detectron2.modeling import BACKBONE_REGISTRY, Backbone
import zoo

def add_pooled_config(cfg):
    cfg.MODEL.POOLED_WIDTH = 8

@BACKBONE_REGISTRY.register()
class Pooled(Backbone):
    def __init__(self, cfg, shape):
        super().__init__()
        self.width = width = cfg.MODEL.POOLED_WIDTH
        stages = (zoo.stage(given, width) for given in (3, width, width))
        self.layers = zoo.nn.Sequential(*(layer for stage in stages for layer in stage))
    def forward(self, x):
        return {"res4": self.layers(x)}
    def output_shape(self):
        return {"res4": ShapeSpec(channels=self.width, stride=8)}
"""
FCOS = """
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import LazyCall, LazyConfig
from detectron2.layers import ShapeSpec
from detectron2.modeling.backbone.resnet import BasicBlock
base = LazyConfig.load({zoo!r} + "/COCO-Detection/fcos_R_50_FPN_1x.py")
model, dataloader, train = base.model, base.dataloader, base.train
trunk = model.backbone.bottom_up
trunk.stem.out_channels = 8
widths = [(8, 8, 1), (8, 12, 2), (12, 16, 2), (16, 20, 2)]
trunk.stages = [[LazyCall(BasicBlock)(in_channels=a, out_channels=b, stride=s)] for a, b, s in widths]
model.backbone.out_channels = model.backbone.top_block.in_channels = 32
model.head.update(input_shape=[ShapeSpec(channels=32)] * 5, conv_dims=[64])
model.update(num_classes=2, test_score_thresh=0.0, max_detections_per_image=4, pixel_std=[57.0] * 3)
dataloader.test.mapper.augmentations[0].update(short_edge_length=48, max_size=128)
"""
FASTER = "COCO-Detection/faster_rcnn_R_50_FPN_1x"
MODELS = {
    "retinanet": (
        "COCO-Detection/retinanet_R_50_FPN_1x.yaml",
        {
            "MODEL.RETINANET.NUM_CLASSES": 2,
            "MODEL.RETINANET.SCORE_THRESH_TEST": 0.0,
            "MODEL.ROI_HEADS.NUM_CLASSES": 80,
        },
    ),
    "panoptic": (
        "COCO-PanopticSegmentation/panoptic_fpn_R_50_1x",
        {"MODEL.SEM_SEG_HEAD.CONVS_DIM": 32, "MODEL.PANOPTIC_FPN.COMBINE.STUFF_AREA_LIMIT": 1},
    ),
    "group_norm": (
        FASTER,
        {
            "MODEL.RESNETS.NORM": "GN",
            "MODEL.RESNETS.STEM_OUT_CHANNELS": 32,
            "MODEL.RESNETS.WIDTH_PER_GROUP": 32,
        }
        | {"MODEL.RESNETS.RES2_OUT_CHANNELS": 32}
        | {"MODEL.FPN.NORM": "GN", "MODEL.FPN.OUT_CHANNELS": 32},
    ),
    "grey": (FASTER, {"INPUT.FORMAT": "L", "MODEL.PIXEL_MEAN": [110.0], "MODEL.PIXEL_STD": [57.0]}),
}


def with_weights(cfg, folder, model=None):
    torch.manual_seed(0)
    cfg.MODEL.WEIGHTS = str(folder / "model.pth")
    state = zoo.varied(model or build_model(cfg)).state_dict()
    for name, value in state.items():
        if "head" in name and "cls_" in name and name.endswith("weight"):  # or all scores would be alike
            value.normal_(0, 0.2)
    torch.save({"model": state}, cfg.MODEL.WEIGHTS)
    return cfg


def shrunk(name, settings):
    return load_config(name, [*tiny.SHRINK, *tiny.pairs(SMALL | settings)])


def assert_stock_and_adaptable(cfg, stock, methods=("cd_buffer", "cd_buffer_plus")):
    frame = zoo.frames()[2]
    with torch.no_grad():
        found, expected = AdaptivePredictor(cfg, method="none")(frame), stock(frame)
    tiny.assert_same_detections([found], [expected["instances"]], 1e-4)
    if found.has("pred_masks") or expected["instances"].has("pred_masks"):
        assert (found.pred_masks != expected["instances"].pred_masks).float().mean() < 1e-3
    for method in methods:
        predictor = AdaptivePredictor(cfg, source=tiny.SOURCE, method=method)
        assert predictor(zoo.frames()[::-1])[0].scores.tolist() != pytest.approx(
            found.scores.tolist(), abs=1e-7
        )
    return found, expected


def on_stream(model, cfg):
    return lambda frame: model.eval()([stream_mapper(cfg).prepare(frame)])[0]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_the_zoo(name, tmp_path):
    cfg = with_weights(shrunk(*MODELS[name]), tmp_path)
    if name == "grey":  # DefaultPredictor refuses it
        model = build_model(cfg)
        DetectionCheckpointer(model).load(cfg.MODEL.WEIGHTS)
    found, expected = assert_stock_and_adaptable(
        cfg, on_stream(model, cfg) if name == "grey" else DefaultPredictor(cfg)
    )
    if name == "panoptic":
        (ids, segments), (stock_ids, stock_segments) = (
            frame_outputs(found)["panoptic_seg"],
            expected["panoptic_seg"],
        )
        assert len(segments) == len(stock_segments) > 1
        assert (ids != stock_ids).float().mean() < 1e-3
    if name == "retinanet":
        settings = {"DATASETS.TRAIN": (tiny.SOURCE,), "DATASETS.TEST": (tiny.FOG,), "TTA.METHOD": "dua"}
        cfg.merge_from_list(tiny.pairs(settings | {"OUTPUT_DIR": str(tmp_path / "out")}))
        assert [row["updates"] for row in TTATrainer(cfg).train()] == [3, 0]


def test_a_lazy_fcos(tmp_path):
    (path := tmp_path / "fcos.py").write_text(
        FCOS.format(zoo=str(Path(detectron2.__file__).with_name("model_zoo") / "configs"))
    )
    torch.manual_seed(0)
    model = instantiate(LazyConfig.load(str(path)).model)
    cfg = with_weights(load_config(path, ["MODEL.DEVICE", "cpu"]), tmp_path, model)
    assert (cfg.INPUT.MIN_SIZE_TEST, cfg.INPUT.MAX_SIZE_TEST, cfg.MODEL.ROI_HEADS.NUM_CLASSES) == (48, 128, 2)
    assert_stock_and_adaptable(cfg, on_stream(model, cfg))


def test_point_rend_from_a_config_that_it_dumped(tmp_path):
    (tmp_path / "base.yaml").write_text(shrunk(FASTER, {}).dump())
    (tmp_path / "point_rend.yaml").write_text(
        """
_BASE_: base.yaml
INPUT: {COLOR_AUG_SSD: true}
MODEL:
  MASK_ON: true
  ROI_MASK_HEAD: {NAME: PointRendMaskHead, FC_DIM: 8, POOLER_TYPE: "", POINT_HEAD_ON: true}
  POINT_HEAD: {NUM_CLASSES: 2, FC_DIM: 8, SUBDIVISION_STEPS: 2}
"""
    )
    (tmp_path / "dumped.yaml").write_text(load_config(tmp_path / "point_rend.yaml").dump())
    cfg = with_weights(load_config(tmp_path / "dumped.yaml"), tmp_path)
    found, _ = assert_stock_and_adaptable(cfg, DefaultPredictor(cfg), ["cd_buffer"])
    assert found.has("pred_masks")


def test_a_projects_backbone_and_keys_come_from_its_plugin(tmp_path, monkeypatch):
    monkeypatch.setattr(BACKBONE_REGISTRY, "_obj_map", dict(BACKBONE_REGISTRY))
    (tmp_path / "project.py").write_text(PROJECT)
    (tmp_path / "model.yaml").write_text(
        """
VERSION: 2
MODEL:
  BACKBONE: {NAME: Pooled}
  ROI_HEADS: {NAME: StandardROIHeads}
  ROI_BOX_HEAD: {NAME: FastRCNNConvFCHead, NUM_FC: 1}
"""
    )
    with pytest.raises(UserError, match="Unknown backbone 'Pooled'"):
        AdaptivePredictor(tmp_path / "model.yaml", "random")
    cfg = shrunk(
        tmp_path / "model.yaml", {"MODEL.POOLED_WIDTH": 16, "TTA.PLUGINS": [f"{tmp_path}/project.py"]}
    )
    assert_stock_and_adaptable(
        with_weights(cfg, tmp_path), DefaultPredictor(cfg), ["cd_buffer", "tent", "whw"]
    )


def test_a_file_may_have_a_projects_keys_but_no_mistyped_one(tmp_path):
    def load(text, *overrides):
        (tmp_path / "model.yaml").write_text(f"VERSION: 2\n{text}")
        return load_config(tmp_path / "model.yaml", overrides)

    dumped = """
INPUT: {COLOR_AUG_SSD: true}
MODEL: {OURS: {SIZES: '(1, 2)'}, RESNETS: {RES4_DILATION: 1, RES5_DILATION: 2}}
"""
    cfg = load(dumped, "MODEL.RESNETS.RES4_DILATION", "2")
    assert (cfg.INPUT.COLOR_AUG_SSD, cfg.MODEL.OURS.SIZES, cfg.MODEL.RESNETS.RES4_DILATION) == (
        True,
        (1, 2),
        2,
    )
    with pytest.raises(UserError, match=r"Did you mean INPUT\.COLOR_AUG_SSD"):
        load(dumped, "INPUT.COLOUR_AUG_SSD", "False")
    with pytest.raises(UserError, match=r"Did you mean INPUT\.MIN_SIZE_TEST"):
        load("INPUT: {MIN_SIZE_TSET: 600}")
    with pytest.raises(UserError, match=r"TTA\.SPEED"):
        load("TTA: {SPEED: 1}")


def test_a_coco_model_takes_clear_images_that_are_labelled_in_other_classes(tmp_path):
    cfg = shrunk(FASTER, {"MODEL.ROI_HEADS.NUM_CLASSES": 80, "MODEL.WEIGHTS": "random"})
    assert AdaptivePredictor(cfg, source=tiny.SOURCE).class_names[2] == "car"
    unknown = cfg.clone()
    unknown.DATASETS.TRAIN = ()
    assert AdaptivePredictor(unknown, source=tiny.SOURCE).class_names[79] == "class 79"
    set_source(cfg, tiny.SOURCE)
    assert (class_names(cfg, None)[2], cfg.DATASETS.TRAIN) == ("car", (tiny.SOURCE,))
