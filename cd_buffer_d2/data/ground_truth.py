"""A dataset as COCO ground truth."""

from typing import Any

from .dataset import Dataset


def coco_ground_truth(dataset: Dataset) -> dict[str, Any]:
    """A fresh COCO dictionary in the dataset's own image and category ids."""
    annotations: list[dict[str, Any]] = []
    for record in dataset.records:
        for annotation in record["annotations"]:
            left, top, right, bottom = annotation["bbox"]
            annotations.append(
                {
                    "id": len(annotations) + 1,  # pycocotools takes id 0 for "no match"
                    "image_id": record["image_id"],
                    "category_id": dataset.category_ids[annotation["category_id"]],
                    "bbox": [left, top, right - left, bottom - top],
                    "area": annotation.get("area", (right - left) * (bottom - top)),
                    "iscrowd": annotation["iscrowd"],
                }
            )
    return {
        "info": {"description": dataset.name},  # some versions of pycocotools fail without it
        "images": [
            {"id": record["image_id"], **{key: record[key] for key in ("file_name", "width", "height")}}
            for record in dataset.records
        ],
        "categories": [
            {"id": category_id, "name": name}
            for category_id, name in zip(dataset.category_ids, dataset.class_names, strict=True)
        ],
        "annotations": annotations,
    }
