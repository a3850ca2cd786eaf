"""A fixed camera on red squares that drive past, and a tiny detector that takes its blue lamps for them."""

import json

import cv2
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

SIZE, SIDE = (192, 288), 24
LAMPS = [(40, 8), (136, 8), (232, 8), (88, 160), (200, 160)]
class_names = ["car"]


class Squares(nn.Module):
    """Scores a square by its colour against its surroundings, red or blue alike."""

    def __init__(self, shift=0.0):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(3, 2, 40, 8, 16, bias=False), nn.BatchNorm2d(2)
        self.head = nn.Conv2d(2, 3, 1)  # a score, and the box's offsets
        window = F.pad(torch.full((SIDE, SIDE), 1 / 576), (8, 8, 8, 8), value=-1 / 1024)
        self.conv.weight.data = torch.tensor([[1.0, -1, 0], [0, -1, 1]])[:, :, None, None] * window * 10
        self.norm.weight.data.fill_(0.2)  # small, so that a few steps can change much
        self.head.weight.data = torch.tensor([[15.0, 15], [0, 0], [0, 0]])[:, :, None, None]
        self.head.bias.data = torch.tensor([-5.0, shift / 300, 0])

    def forward(self, images):
        return [self.detect(self.head(self.norm(self.conv(image[None])))[0]) for image in images]

    def detect(self, maps):
        is_peak = (maps[0] == F.max_pool2d(maps[:1], 5, 1, 2)[0]) & (maps[0] > -4.5)
        centres = is_peak.nonzero().flip(1) * 8 + 4 + 300 * maps[1:, is_peak].T
        boxes = torch.cat([centres - SIDE / 2, centres + SIDE / 2], 1)
        return {
            "boxes": boxes,
            "scores": maps[0, is_peak].sigmoid(),
            "labels": is_peak.sum().new_zeros(len(boxes)),
        }


def build():
    return Squares().eval()


def build_cross_eyed():
    """A bad teacher, whose boxes are beside the objects."""
    return Squares(shift=14).eval()


def build_detached():
    model = build()
    model.head.register_forward_hook(lambda _, __, maps: maps.detach())
    return model


def cars_at(index):
    return [((5 * index + 90 * lane) % (SIZE[1] - SIDE), 48 + 64 * lane) for lane in range(2)]


def frame(index, camera=0, light=1.0, cars=True, lamps=True, noise=0):
    """A car shows clearly in one frame of three."""
    blocks = np.random.default_rng(camera).integers(50, 170, (SIZE[0] // 8, SIZE[1] // 8), np.uint8)
    image = cv2.resize(blocks, SIZE[::-1], interpolation=cv2.INTER_NEAREST)[:, :, None].repeat(3, 2)
    for left, top in LAMPS if lamps else []:
        image[top : top + SIDE, left : left + SIDE, 0] += 27
    for left, top in cars_at(index) if cars else []:
        image[top : top + SIDE, left : left + SIDE] = (110, 110, 132 if index % 3 else 175)
    image = image + np.random.default_rng(index).integers(-noise, noise + 1, image.shape)
    return (image * light).clip(0, 255).astype(np.uint8)


def write_frames(folder, indices, **scene):
    """With true labels, as a COCO dataset."""
    (folder / "images").mkdir(parents=True)
    images, boxes = [], []
    for index in indices:
        cv2.imwrite(str(folder / f"images/{index:04}.png"), frame(index, **scene))
        images.append({"id": index, "file_name": f"{index:04}.png", "height": SIZE[0], "width": SIZE[1]})
        boxes += [{"image_id": index, "category_id": 1, "bbox": [*car, SIDE, SIDE]} for car in cars_at(index)]
    annotations = [box | {"id": number, "iscrowd": 0} for number, box in enumerate(boxes, 1)]
    dataset = {"images": images, "annotations": annotations, "categories": [{"id": 1, "name": "car"}]}
    (folder / "annotations.json").write_text(json.dumps(dataset))
    return folder


def write_video(path, count, rate=8, **scene):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"mp4v"), rate, SIZE[::-1])
    for index in range(count):
        writer.write(frame(index, **scene))
    writer.release()
    return path
