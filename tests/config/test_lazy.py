"""With a lazy config, a stock key takes effect or is refused by name."""

import pytest
import torch
from detectron2.data import DatasetCatalog

import tiny
from cd_buffer_d2 import UserError, load_config
from cd_buffer_d2.config.limits import MAX_COUNT, MIN_SCORE
from cd_buffer_d2.modeling.building import build_source_model

FASTER_RCNN = """
from detectron2 import model_zoo
from detectron2.config import LazyCall
from detectron2.data import DatasetCatalog
from detectron2.modeling.backbone.resnet import BasicBlock

DatasetCatalog.register("of_a_lazy_config", list)
model = model_zoo.get_config("common/models/mask_rcnn_fpn.py").model
for name in ("mask_in_features", "mask_pooler", "mask_head"):
    del model.roi_heads[name]
trunk = model.backbone.bottom_up
trunk.stem.out_channels = 4
widths = [(4, 4, 1), (4, 5, 2), (5, 6, 2), (6, 7, 2)]
trunk.stages = [[LazyCall(BasicBlock)(in_channels=a, out_channels=b, stride=s)] for a, b, s in widths]
model.backbone.out_channels = model.proposal_generator.head.in_channels = 8
model.proposal_generator.post_nms_topk = (8, 8)
model.roi_heads.box_head.input_shape.channels = model.roi_heads.box_predictor.input_shape.channels = 8
model.roi_heads.box_head.fc_dims = [8]
model.roi_heads.num_classes = 2
model.pixel_std = [57.0] * 3
"""


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    path = tmp_path_factory.mktemp("lazy") / "faster_rcnn.py"
    path.write_text(FASTER_RCNN)
    yield lambda *overrides: load_config(path, ["MODEL.DEVICE", "cpu", "MODEL.WEIGHTS", "random", *overrides])
    DatasetCatalog.remove("of_a_lazy_config")


@torch.no_grad()
def scores(cfg):
    return build_source_model(cfg)(tiny.batches(tiny.stock_config())[0][:1])[0]["instances"].scores.tolist()


def test_the_score_cut_and_the_count_take_effect(lazy):
    everything = scores(lazy())
    cut = (everything[2] + everything[3]) / 2
    assert scores(lazy(MIN_SCORE, cut)) == everything[:3]
    assert scores(lazy(MAX_COUNT, 2)) == everything[:2]


def test_the_pixel_scale_and_the_classes_take_effect(lazy):
    model = build_source_model(lazy("MODEL.PIXEL_STD", [1.0, 2.0, 3.0], "MODEL.ROI_HEADS.NUM_CLASSES", 5))
    assert model.pixel_std.flatten().tolist() == [1, 2, 3]
    assert model.roi_heads.box_predictor.cls_score.out_features == 5 + 1
    assert lazy().MODEL.PIXEL_STD == [57] * 3


@pytest.mark.parametrize(
    "overrides",
    [["MODEL.RPN.POST_NMS_TOPK_TEST", 1000], ["MODEL.RESNETS.NORM", "BN"], ["model.roi_heads.num_classes=3"]],
)
def test_other_keys_of_the_model_are_refused(lazy, overrides):
    with pytest.raises(UserError, match=f"{overrides[0]}.*lazy config"):
        lazy(*overrides)
