"""A whole COCO dataset: images, categories and annotations."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from detectron2.data.datasets.builtin_meta import COCO_PERSON_KEYPOINT_NAMES
from pycocotools import mask as coco_mask

from ..storage.files import atomic_path
from .drawing import corners_of
from .labelled import Detection, LabelledImage, keypoints_of

_COPIED = ("score", "track_id", "seen", "model_score", "rotated_box")


def write_coco(
    path: Path, class_names: Sequence[str], images: Iterable[LabelledImage], description: str
) -> None:
    """A category's id is its class's index plus 1. Hours of footage are written without being held."""
    ids = {name: class_names.index(name) + 1 for name in class_names}
    count = keypoints = 0
    with (
        atomic_path(path) as scratch,
        scratch.open("w") as file,
        tempfile.TemporaryFile("w+", dir=path.parent) as annotations,
    ):
        file.write(f'{{"info": {json.dumps({"description": description})}, "licenses": [], "images": [')
        for image_id, image in enumerate(images, 1):
            size = {"width": image.size[0], "height": image.size[1]}
            file.write(_item(image_id, {"file_name": image.file_name, **size, **image.origin}))
            for detection in image.detections:
                count += 1
                links = {"image_id": image_id, "category_id": ids[detection["class"]]}
                annotations.write(_item(count, links | _annotation(detection)))
                keypoints = len(detection.get("keypoints", ())) // 3
        categories = [_category(category_id, name, keypoints) for name, category_id in ids.items()]
        file.write(f'\n], "categories": {json.dumps(categories)}, "annotations": [')
        annotations.seek(0)
        shutil.copyfileobj(annotations, file)
        file.write("\n]}\n")


def _item(number: int, content: dict[str, Any]) -> str:
    return ("\n" if number == 1 else ",\n") + json.dumps({"id": number, **content})


def _category(category_id: int, name: str, keypoints: int) -> dict[str, Any]:
    category: dict[str, Any] = {"id": category_id, "name": name, "supercategory": ""}
    if keypoints:
        is_person = keypoints == len(COCO_PERSON_KEYPOINT_NAMES)
        names = COCO_PERSON_KEYPOINT_NAMES if is_person else map(str, range(keypoints))
        category |= {"keypoints": list(names), "skeleton": []}
    return category


def _annotation(detection: Detection) -> dict[str, Any]:
    left, top, right, bottom = detection["box"]
    width, height = round(right - left, 2), round(bottom - top, 2)
    annotation = {"bbox": [left, top, width, height], "area": round(width * height, 2), "iscrowd": 0}
    annotation |= {key: detection[key] for key in _COPIED if key in detection}
    if "segmentation" in detection:
        mask = detection["segmentation"]
        annotation |= {"segmentation": mask, "area": int(coco_mask.area(mask))}
    elif "rotated_box" in detection:
        outline = corners_of(detection["rotated_box"]).round(2).ravel().tolist()
        area = detection["rotated_box"][2] * detection["rotated_box"][3]
        annotation |= {"segmentation": [outline], "area": round(area, 2)}
    if "keypoints" in detection:
        points = keypoints_of(detection)
        annotation["keypoints"] = [value for point in points for value in point]
        annotation["num_keypoints"] = sum(flag > 0 for *_, flag in points)
    return annotation
