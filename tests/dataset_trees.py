"""Small generated datasets, in the official layouts and in each label format."""

import json
from functools import cache

import cv2
import numpy as np

FOG_LEVELS = (30, 40, 50, 75, 150, 375, 750)
RAIN_LEVELS = (1, 5, 17, 25, 50, 75, 100, 200)
WEATHER_KITTI = "weather_kitti/data_object/training/image_2"
KITTI_SIZES = {"000000": (1242, 375), "000001": (1242, 375), "000002": (1224, 370), "000003": (1241, 376)}
STREET_SIZE = (128, 64)
STREET_CLASSES = {
    24: "person",
    25: "rider",
    26: "car",
    27: "truck",
    28: "bus",
    31: "train",
    32: "motorcycle",
    33: "bicycle",
}

# What every writer of own data below describes, on 100x50 images: (class, left, top, right, bottom).
OBJECTS = {
    "a": [("car", 10, 10, 50, 30), ("pedestrian", 60, 5, 70, 45)],
    "b": [("car", 20, 20, 90, 40)],
    "c": [],
}


def write(path, content):
    """Write bytes or text as they are, and anything else as JSON."""
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else json.dumps(content, indent=1)).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def png(pixels):
    return cv2.imencode(".png", pixels)[1].tobytes()


@cache
def picture(size, variant=0):
    """A PNG of coloured blocks: varied enough to adapt on, and quick to encode."""
    blocks = np.random.default_rng(variant).integers(0, 256, (6, 16, 3), dtype=np.uint8)
    return png(cv2.resize(blocks, size, interpolation=cv2.INTER_NEAREST))


def write_official_datasets(root):
    """Make every built-in dataset load with DETECTRON2_DATASETS=root, with two images in each split."""
    write_kitti(root)
    write_weather_kitti(root)
    write_cityscapes(root)
    write_acdc(root)
    return root


def kitti_line(name, left, top, right, bottom):
    return (
        f"{name} 0.00 0 -1.57 {left:.2f} {top:.2f} {right:.2f} {bottom:.2f} 1.5 1.6 3.9 1.0 1.7 20.0 -1.5\n"
    )


def write_kitti(root):
    labels = [
        ("Car", 100, 150, 300, 250),
        ("Van", 400, 140, 560, 260),
        ("Pedestrian", 600, 120, 660, 300),
        ("Cyclist", 700, 130, 820, 290),
        ("Truck", 1000, 100, 1223, 369),
        ("DontCare", 0, 0, 4, 100),
    ]
    for variant, (stem, size) in enumerate(KITTI_SIZES.items()):
        write(root / f"kitti/training/image_2/{stem}.png", picture(size, variant))
        write(root / f"kitti/training/label_2/{stem}.txt", "".join(kitti_line(*label) for label in labels))
    write(root / "kitti/ImageSets/train.txt", "000000\n000003")
    write(root / "kitti/ImageSets/val.txt", "000001\n000002")


def write_weather_kitti(root):
    folders = [f"fog/{level}m" for level in FOG_LEVELS] + [
        f"rain/{level}mm/rainy_image" for level in RAIN_LEVELS
    ]
    for folder in folders:
        for variant in (1, 2):
            write(root / WEATHER_KITTI / folder / f"{variant:06d}.png", picture((1216, 352), variant))


def write_cityscapes(root):
    mask = np.full(STREET_SIZE[::-1], 7, np.uint16)  # road
    mask[20:50, 10:60] = 26000  # a car
    mask[10:55, 50:70] = 24001  # a person, who hides its right end
    mask[5:15, 80:90] = mask[40:60, 100:120] = 26  # two groups of cars
    mask[0:4, 0:8] = 29000  # a caravan, which is not scored
    for split, city in (("train", "aachen"), ("val", "lindau")):
        for index in range(2):
            scene = f"{split}/{city}/{city}_{index:06d}_000019"
            write(root / f"cityscapes/gtFine/{scene}_gtFine_instanceIds.png", png(mask))
            write(root / f"cityscapes/leftImg8bit/{scene}_leftImg8bit.png", picture(STREET_SIZE, index))
            for density in ("0.005", "0.01", "0.02"):
                name = f"{scene}_leftImg8bit_foggy_beta_{density}.png"
                write(root / "cityscapes/leftImg8bit_foggy" / name, picture(STREET_SIZE, index + 2))


def write_acdc(root):
    conditions = ("fog", "night", "rain", "snow")
    for split in ("train", "val"):
        names = [
            f"{condition}/{split}/GOPR0476/GOPR0476_frame_{index:06d}_rgb_anon.png"
            for condition in conditions
            for index in range(2)
        ]
        for index, name in enumerate(names):
            write(root / "acdc/rgb_anon" / name, picture(STREET_SIZE, index))
        for condition in conditions:
            holds_all = (condition, split) == ("rain", "train")  # as the published file does
            chosen = {
                index: name for index, name in enumerate(names) if holds_all or name.startswith(condition)
            }
            name = f"{condition}/instancesonly_{condition}_{split}_gt_detection.json"
            write(root / "acdc/gt_detection" / name, _acdc_labels(chosen))


def _acdc_labels(names):
    boxes = [
        {"category_id": 26, "bbox": [10, 20, 40, 30], "area": 900, "iscrowd": 0},
        {"category_id": 31, "bbox": [60, 5, 50, 40], "area": 1500, "iscrowd": 0},
        {"category_id": 24, "bbox": [0, 0, 9, 18], "area": 100, "iscrowd": 1},
    ]
    width, height = STREET_SIZE
    return {
        "images": [
            {"id": key, "file_name": name, "width": width, "height": height} for key, name in names.items()
        ],
        "categories": [{"id": key, "name": name} for key, name in STREET_CLASSES.items()],
        "annotations": [
            {"id": key * len(boxes) + index, "image_id": key, **box}
            for key in names
            for index, box in enumerate(boxes)
        ],
    }


# Own data: each writer returns the path to load.


def write_images(folder, objects=OBJECTS):
    for stem in objects:
        write(folder / f"{stem}.png", picture((100, 50)))
    return folder


def write_coco(root, objects=OBJECTS):
    """As sparse as COCO files come: no info, area or iscrowd, and ids from 0."""
    write_images(root / "images", objects)
    ids = {"pedestrian": 7, "car": 3}
    annotations = [
        {"image_id": index, "category_id": ids[name], "bbox": [left, top, right - left, bottom - top]}
        for index, labels in enumerate(objects.values())
        for name, left, top, right, bottom in labels
    ]
    content = {
        "images": [{"id": index, "file_name": f"{stem}.png"} for index, stem in enumerate(objects)],
        "categories": [{"id": key, "name": name} for name, key in ids.items()],
        "annotations": [{"id": index, **annotation} for index, annotation in enumerate(annotations)],
    }
    return write(root / "annotations/instances_val.json", content)


def write_voc(root, objects=OBJECTS):
    write_images(root / "JPEGImages", objects)
    for stem, labels in objects.items():
        elements = "".join(
            f"<object><name>{name}</name><difficult>0</difficult>\n<bndbox><xmin>{left + 1}</xmin>"
            f"<ymin>{top + 1}</ymin><xmax>{right}</xmax><ymax>{bottom}</ymax></bndbox></object>\n"
            for name, left, top, right, bottom in labels
        )
        size = "<size><width>100</width><height>50</height></size>"
        write(root / f"Annotations/{stem}.xml", f"<annotation>\n{size}\n{elements}</annotation>\n")
    return root


def write_yolo(root, objects=OBJECTS):
    write_images(root / "images/val", objects)
    for stem, labels in objects.items():
        lines = [
            f"{int(name != 'car')} {(left + right) / 200} {(top + bottom) / 100} "
            f"{(right - left) / 100} {(bottom - top) / 50}\n"
            for name, left, top, right, bottom in labels
        ]
        write(root / f"labels/val/{stem}.txt", "".join(lines))
    return write(
        root / "data.yaml", "train: images/train\nval: images/val\nnames:\n  0: car\n  1: pedestrian\n"
    )


def write_own_kitti(root, objects=OBJECTS):
    write_images(root / "image_2", objects)
    for stem, labels in objects.items():
        write(root / f"label_2/{stem}.txt", "".join(kitti_line(*label) for label in labels))
    return root


def write_bdd(root, objects=OBJECTS):
    write_images(root / "images/100k/val", objects)
    frames = [
        {"name": f"{stem}.png", **_scalabel_frame(stem, labels, suffix="")}
        for stem, labels in objects.items()
    ]
    return write(root / "labels/det_20/det_val.json", frames)


def write_shift(root, objects=OBJECTS):
    for stem in objects:
        write(root / f"front/img/{stem}/00000000_img_front.png", picture((100, 50)))
    frames = [
        {
            "name": "00000000_img_front.png",
            "videoName": stem,
            **_scalabel_frame(stem, labels, suffix="_coarse"),
        }
        for stem, labels in objects.items()
    ]
    return write(root / "front/det_2d.json", {"frames": frames, "config": {}})


def _scalabel_frame(stem, labels, suffix):
    weather, time = {"a": ("rainy", "night"), "b": ("rainy", "dawn/dusk")}.get(stem, ("clear", "daytime"))
    boxes = [
        {"category": name, "box2d": {"x1": left, "y1": top, "x2": right - 1, "y2": bottom - 1}}
        for name, left, top, right, bottom in labels
    ]
    return {"attributes": {f"weather{suffix}": weather, f"timeofday{suffix}": time}, "labels": boxes or None}


OWN_DATA_WRITERS = (write_coco, write_voc, write_yolo, write_own_kitti, write_bdd, write_shift)


def objects_in(dataset, crowd=False):
    """For each image, its objects (or its crowd regions) in the form of OBJECTS."""
    return [
        [
            (dataset.class_names[box["category_id"]].lower(), *(round(edge, 6) for edge in box["bbox"]))
            for box in record["annotations"]
            if box["iscrowd"] == crowd
        ]
        for record in dataset.records
    ]
