"""Tiny models of other libraries, with random weights, and frames for them."""

from functools import cache

import cv2
import pytest
import torch
from torch import nn
from torchvision.models import detection, resnet
from torchvision.models.detection.backbone_utils import BackboneWithFPN
from torchvision.models.detection.faster_rcnn import TwoMLPHead
from torchvision.ops import FrozenBatchNorm2d

import tiny
from cd_buffer_d2.data import load_dataset, read_frame


@cache
def frames(spec=tiny.FOG):
    """Three BGR frames, the last of an odd size."""
    first, second, third = (read_frame(record) for record in load_dataset(spec).records[:3])
    return [first, second, cv2.resize(third, (151, 117))]


def as_tensor(frame):
    return torch.from_numpy(frame[:, :, ::-1].copy()).permute(2, 0, 1) / 255


def assert_like_library(found, expected, tolerance=1e-4):
    """`expected` has torchvision's form. Random weights give near ties, so the order may differ."""
    assert len(found) == len(expected["scores"]) > 0
    ours = torch.column_stack([found.pred_boxes.tensor / 100, found.scores, found.pred_classes])
    theirs = torch.column_stack([expected["boxes"] / 100, expected["scores"], expected["labels"]])
    distances = torch.cdist(ours, theirs, p=float("inf"))
    error = max(distances.amin(0).max(), distances.amin(1).max()).item()
    assert error < tolerance, error


@torch.no_grad()
def varied(model):
    """Norms as training leaves them, so that mixing them up shows."""
    for layer in model.modules():
        if getattr(layer, "running_var", None) is not None:
            layer.running_mean.normal_(0, 0.1)
            layer.running_var.uniform_(0.5, 1.5)
            layer.weight.uniform_(0.3, 0.9)
            layer.bias.normal_(0.1, 0.1)
    return model.eval()


@torch.no_grad()
def calibrated(network, *inputs):
    """With BN's initial statistics, a deep random network's features fade to nothing."""
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
            layer.train()
    network(*inputs)
    return network.eval()


def small_resnet(norm, blocks=(2, 1, 1, 1)):
    """torchvision's ResNet with the widths of tiny.py's."""
    body = resnet.ResNet(resnet.Bottleneck, [1, 1, 1, 1], norm_layer=norm)
    body.conv1, body.bn1, body.inplanes, body.base_width = (
        nn.Conv2d(3, 4, 7, 2, 3, bias=False),
        norm(4),
        4,
        32,
    )
    for stage, count in enumerate(blocks):
        layer = body._make_layer(resnet.Bottleneck, 4 * 2**stage, count, 2 if stage else 1)
        setattr(body, f"layer{stage + 1}", layer)
    return body


def torchvision_detector(kind="faster", norm=FrozenBatchNorm2d, labels=3):
    torch.manual_seed(0)
    levels = {f"layer{stage + 1}": str(stage) for stage in range(4)}
    backbone = BackboneWithFPN(small_resnet(norm), levels, [16, 32, 64, 128], 32, norm_layer=norm)
    sizes = {"min_size": 64, "max_size": 150}
    if kind == "fcos":  # its head has GroupNorm layers that all levels share
        return varied(detection.FCOS(backbone, labels, **sizes, score_thresh=0, detections_per_img=5))
    heads = {"rpn_post_nms_top_n_test": 4, "box_detections_per_img": 5, "box_score_thresh": 0}
    heads["box_head"] = TwoMLPHead(32 * 7 * 7, 16)
    heads["box_predictor"] = detection.faster_rcnn.FastRCNNPredictor(16, labels)
    if kind == "mask":
        heads["mask_head"] = nn.Identity()
        heads["mask_predictor"] = detection.mask_rcnn.MaskRCNNPredictor(32, 4, labels)
    return varied(
        (detection.MaskRCNN if kind == "mask" else detection.FasterRCNN)(backbone, **sizes, **heads)
    )


def smallest_yolo(folder, fused_without_nms=False):
    """The file of an Ultralytics checkpoint with three layers and a head."""
    tasks = pytest.importorskip("ultralytics.nn.tasks")
    torch.manual_seed(0)
    layers = {"nc": 2, "backbone": [[-1, 1, "Conv", [8, 3, 2]]] * 3, "head": [[[2], 1, "Detect", [2]]]}
    network = tasks.DetectionModel(layers | {"end2end": fused_without_nms}, verbose=False)
    scores = (network.model[-1].one2one_cv3 if fused_without_nms else network.model[-1].cv3)[0][-1]
    scores.weight.data *= 30
    scores.bias.data.zero_()
    network = varied(network)
    if fused_without_nms:
        network.end2end = True
        network.fuse(verbose=False)
    torch.save({"model": network, "train_args": {"imgsz": 64}}, folder / "smallest.pt")
    return folder / "smallest.pt"


def transformers_detector(name):
    """A "detr" or an "rt_detr", and its image processor."""
    library = pytest.importorskip("transformers")
    torch.manual_seed(0)
    widths = {"embedding_size": 8, "hidden_sizes": [16, 16, 32, 32], "depths": [1, 1, 1, 1]}
    shared = {"id2label": {0: "car", 1: "person"}, "d_model": 32, "num_queries": 6, "decoder_layers": 1}
    shared |= {"encoder_layers": 1, "encoder_ffn_dim": 16, "decoder_ffn_dim": 16}
    if name == "detr":
        backbone = library.ResNetConfig(**widths, out_features=["stage4"])
        # Transformers 4 would add a backbone of timm's.
        no_other = {"backbone": None, "use_timm_backbone": False, "use_pretrained_backbone": False}
        network = library.DetrForObjectDetection(
            library.DetrConfig(backbone_config=backbone, init_std=0.3, **shared, **no_other)
        )
        processor = library.DetrImageProcessor(size={"shortest_edge": 64, "longest_edge": 160})
    else:
        backbone = library.RTDetrResNetConfig(**widths, out_indices=[2, 3, 4])
        shared |= {
            "encoder_in_channels": [16, 32, 32],
            "decoder_in_channels": [32] * 3,
            "encoder_hidden_dim": 32,
        }
        config = library.RTDetrConfig(backbone_config=backbone, initializer_range=0.1, **shared)
        network = library.RTDetrForObjectDetection(config)
        processor = library.RTDetrImageProcessor(size={"height": 96, "width": 96})
    batch = processor([frame[:, :, ::-1].copy() for frame in frames()], return_tensors="pt")
    return calibrated(network.eval(), batch["pixel_values"]), processor


class Plain(nn.Module):
    """One box per image, from any trunk. It pads nothing, and pools with rounding down."""

    def __init__(self, trunk=None):
        super().__init__()
        torch.manual_seed(0)
        self.trunk = trunk or nn.Sequential(*stage(3, 8), *stage(8, 8), *stage(8, 16), *stage(16, 16))
        varied(self)

    def features(self, batch):
        return self.trunk(batch)

    def forward(self, images):
        height, width = (max(image.shape[axis] for image in images) for axis in (1, 2))
        batch = [nn.functional.pad(x, (0, width - x.shape[2], 0, height - x.shape[1])) for x in images]
        values = self.features(torch.stack(batch)).flatten(2).mean(2).sigmoid()
        corner = torch.tensor([0, 0, 30, 30])
        return [
            {"boxes": 30 * row[None, :4] + corner, "scores": 0.5 + row[4:5] / 2, "labels": torch.tensor([1])}
            for row in values
        ]


def stage(given, made, norm=nn.BatchNorm2d):
    return nn.Conv2d(given, made, 3, padding=1), norm(made), nn.ReLU(inplace=True), nn.MaxPool2d(2)
