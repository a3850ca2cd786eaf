"""Tiny detectors with random weights, and batches for them: milliseconds per step."""

import json
from pathlib import Path

import torch
from detectron2.modeling import build_model
from torch.utils.hooks import RemovableHandle

from cd_buffer_d2 import METHOD_REGISTRY, load_config
from cd_buffer_d2.config.loading import apply_overrides
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.configured import stream_mapper
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.methods.source_statistics import measure
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.detector import detections_of
from cd_buffer_d2.pipeline import attach_method

ROOT = Path(__file__).parents[1]
SOURCE = "scenes_train+limit=8"
FOG = "scenes_val+limit=12+fog=40"
METHODS = sorted(name for name, _ in METHOD_REGISTRY)  # the shipped ones: no plugin is loaded yet
UNSURE_TEACHER = ["TTA.MEAN_TEACHER.THRESHOLD", 0.0]  # a random detector is seldom confident


def pairs(settings):
    return [item for pair in settings.items() for item in pair]


SHRINK = pairs(
    {
        "MODEL.DEVICE": "cpu",
        "MODEL.PIXEL_STD": [57.0, 57.0, 57.0],
        "MODEL.RESNETS.STEM_OUT_CHANNELS": 4,
        "MODEL.RESNETS.WIDTH_PER_GROUP": 2,
        # With very few channels, PyTorch crashes on the weight gradient of a strided 1x1 convolution.
        "MODEL.RESNETS.RES2_OUT_CHANNELS": 16,
        "MODEL.SWIN.EMBED_DIM": 8,
        "MODEL.SWIN.DEPTHS": (2, 1, 1, 1),
        "MODEL.SWIN.NUM_HEADS": (1, 1, 1, 1),
        "MODEL.SWIN.WINDOW_SIZE": 4,
        "MODEL.FPN.OUT_CHANNELS": 8,
        "MODEL.RPN.PRE_NMS_TOPK_TEST": 20,
        "MODEL.RPN.POST_NMS_TOPK_TEST": 8,
        "MODEL.ROI_BOX_HEAD.FC_DIM": 16,
        "MODEL.ROI_BOX_HEAD.POOLER_RESOLUTION": 3,
        "INPUT.MIN_SIZE_TEST": 48,  # the scenes become 48x128, which an FPN pads to 64x128
        "INPUT.MAX_SIZE_TEST": 128,
        "DATALOADER.NUM_WORKERS": 0,
        "TTA.BATCH_SIZE": 4,
    }
)
VARIANTS = {
    "bn": {},
    "frozen": {"MODEL.RESNETS.NORM": "FrozenBN"},
    "folded": {"MODEL.RESNETS.NORM": "FrozenBN"},
    "sync": {"MODEL.RESNETS.NORM": "SyncBN", "MODEL.BACKBONE.FREEZE_AT": 2},
    "basic": {"MODEL.RESNETS.DEPTH": 18, "MODEL.RESNETS.RES2_OUT_CHANNELS": 64},
    "short": {
        "MODEL.BACKBONE.NAME": "build_resnet_backbone",
        "MODEL.RESNETS.OUT_FEATURES": ["res2", "res3"],
        "MODEL.ANCHOR_GENERATOR.SIZES": [[16]],
        "MODEL.RPN.IN_FEATURES": ["res3"],
        "MODEL.ROI_HEADS.IN_FEATURES": ["res3"],
    },
    "mask": {"MODEL.MASK_ON": True, "MODEL.ROI_MASK_HEAD.CONV_DIM": 4},
    "swin": {"MODEL.BACKBONE.NAME": "build_swin_fpn_backbone"},
    "c4": {
        "MODEL.BACKBONE.NAME": "build_resnet_backbone",
        "MODEL.RESNETS.OUT_FEATURES": ["res4"],
        "MODEL.RESNETS.STRIDE_IN_1X1": True,
        "MODEL.ANCHOR_GENERATOR.SIZES": [[16, 32]],
        "MODEL.RPN.IN_FEATURES": ["res4"],
        "MODEL.ROI_HEADS.NAME": "Res5ROIHeads",
        "MODEL.ROI_HEADS.IN_FEATURES": ["res4"],
    },
}


def stock_config(variant="bn"):
    cfg = load_config(ROOT / "configs/base/kitti_slim.yaml", SHRINK)
    scenes = {
        "MODEL.ROI_HEADS.NUM_CLASSES": 2,
        "MODEL.CLASS_NAMES": (),
        "DATASETS.TRAIN": (SOURCE,),
        "DATASETS.TEST": (FOG,),
    }
    apply_overrides(cfg, pairs(scenes | VARIANTS[variant]))
    return cfg


@torch.no_grad()
def save_weights(variant, path):
    """Random weights with varied norms, and a classifier bold enough to give RoIs."""
    torch.manual_seed(0)
    state = build_model(stock_config(variant)).state_dict()
    for name, value in state.items():
        if "norm" in name and name.endswith("weight"):
            value.uniform_(0.02, 0.9)
        elif "norm" in name and name.endswith("bias"):
            value.normal_(0.1, 0.1)
        elif name.endswith("running_mean") and variant != "folded":
            value.normal_(0, 0.1)
        elif name.endswith("running_var") and variant != "folded":
            value.uniform_(0.5, 1.5)
        elif name.endswith(("cls_score.weight", "objectness_logits.weight")):
            value.normal_(0, 0.5)
        elif name.endswith("cls_score.bias"):
            value[-1] = -2
    torch.save({"model": state}, path)


def online(cfg, dtype=torch.float32, source=SOURCE):
    """An OnlineDetector for TTA.METHOD, with its source statistics measured in memory."""
    model = build_source_model(cfg).to(dtype)
    if dtype == torch.float64:
        # Detectron2 makes the boxes float32 but not the scores, and its NMS wants one type.
        predictor, inference = model.roi_heads.box_predictor, model.roi_heads.box_predictor.inference
        predictor.inference = lambda outputs, boxes: inference([x.float() for x in outputs], boxes)
        model.proposal_generator.rpn_head.register_forward_hook(
            lambda _, __, outputs: [[level.float() for level in levels] for levels in outputs]
        )
        model._first_attached_hook = RemovableHandle.next_id  # so that copies of the model keep that hook
    cfg = resolved(cfg)
    probes = METHOD_REGISTRY.get(cfg.TTA.METHOD).probes(cfg, model)
    statistics = measure(cfg, model, load_dataset(source), probes) if probes and source else {}
    return attach_method(cfg, model, statistics)


def afresh(detector):
    detector.detach()
    return attach_method(detector.cfg, detector.model, detector.source)


def from_rows(tables):
    """Instances for each table of corners, score and class."""
    return {key: detections_of((0, 0), rows[:, :4], rows[:, 4], rows[:, 5]) for key, rows in tables.items()}


def batches(cfg, spec=FOG):
    inputs = [stream_mapper(cfg)(record) for record in load_dataset(spec).records]
    size = cfg.TTA.BATCH_SIZE
    return [inputs[start : start + size] for start in range(0, len(inputs), size)]


def assert_same_detections(first, second, tolerance=0.0):
    assert len(first) == len(second)
    assert sum(map(len, first)) > 0
    for a, b in zip(first, second, strict=True):
        assert a.pred_classes.tolist() == b.pred_classes.tolist()
        torch.testing.assert_close(a.scores, b.scores, rtol=0, atol=tolerance)
        torch.testing.assert_close(a.pred_boxes.tensor, b.pred_boxes.tensor, rtol=0, atol=100 * tolerance)


def command(name, cfg, folder, *arguments):
    """The arguments of a `cd-buffer` command on this config, which is saved in `folder`."""
    path = Path(folder, "tiny.yaml")
    path.write_text(cfg.dump())
    return [name, "--config-file", str(path), *map(str, arguments)]


def detections_in(output_dir):
    """The content of every coco_instances_results.json of a run, by its folder."""
    files = sorted(Path(output_dir).rglob("coco_instances_results.json"))
    assert files
    return {file.parent.relative_to(output_dir).as_posix(): json.loads(file.read_text()) for file in files}
