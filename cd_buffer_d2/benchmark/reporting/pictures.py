"""The ground truth, the unadapted and the adapted detections, side by side."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...data import Dataset, read_frame
from ...data.dataset import Annotation, Id, Record, annotation, objects_of
from ...errors import UserError
from ...video.drawing import add_caption, draw_scaled

THRESHOLD = 0.5  # detections with a lower score are not drawn
_TITLES = ("Ground truth", "Unadapted", "Adapted")
_TILE_WIDTH, _TITLE_HEIGHT, _GAP = 480, 16, 6


def comparison_panel(
    dataset: Dataset,
    unadapted: str | Path,
    adapted: str | Path,
    titles: Sequence[str] = _TITLES,
    frames: int = 3,
    seed: int = 0,
) -> np.ndarray:
    """A BGR picture of three titled columns, with a row for each of `frames` images.

    `unadapted` and `adapted` are coco_instances_results.json files. `dataset` must be in the model's
    classes, and `seed` that of the runs, which decides the rendered weather.
    """
    detections = [_read_detections(Path(file), dataset) for file in (unadapted, adapted)]
    rows = [[np.zeros((_TITLE_HEIGHT, _TILE_WIDTH, 3), np.uint8) for _ in titles]]
    for record in _busiest(dataset.records, frames):
        image = read_frame(record, seed)
        columns = [objects_of(record), *(found[record["image_id"]] for found in detections)]
        scale = _TILE_WIDTH / max(image.shape[1], image.shape[0] / 2)
        rows.append([draw_annotations(image, scale, boxes, dataset.class_names) for boxes in columns])
    for tile, title in zip(rows[0], titles, strict=True):
        add_caption(tile, " ".join(title.split()))
    return np.vstack([np.hstack([_framed(tile) for tile in row]) for row in rows])


def draw_annotations(
    image: np.ndarray, scale: float, annotations: Sequence[Annotation], class_names: Sequence[str]
) -> np.ndarray:
    """Crowd and ignore regions are grey, and lie under the objects."""
    objects_last = sorted(annotations, key=lambda box: -box["iscrowd"])
    classes = [-1 if box["iscrowd"] else box["category_id"] for box in objects_last]
    return draw_scaled(image, scale, [box["bbox"] for box in objects_last], classes, class_names)


def _busiest(records: Sequence[Record], count: int) -> list[Record]:
    """The image with the most objects in each equal part of the dataset. No detection has a say."""
    parts = np.array_split(np.arange(len(records)), min(count, len(records)))
    return [
        max((records[index] for index in part), key=lambda record: len(objects_of(record))) for part in parts
    ]


def _read_detections(path: Path, dataset: Dataset) -> dict[Id, list[Annotation]]:
    class_indices = {category_id: index for index, category_id in enumerate(dataset.category_ids)}
    by_image = defaultdict(list)
    try:
        for found in json.loads(path.read_bytes()):
            if found["score"] >= THRESHOLD:
                left, top, width, height = found["bbox"]
                corners = (left, top, left + width, top + height)
                by_image[found["image_id"]].append(annotation(corners, class_indices[found["category_id"]]))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{path} holds no COCO detections for {dataset.name} ({error!r}). "
            "Use the coco_instances_results.json of a run on that dataset."
        ) from error
    return by_image


def _framed(tile: np.ndarray) -> np.ndarray:
    margin, spare = _GAP // 2, _TILE_WIDTH - tile.shape[1]
    return np.pad(tile, ((margin, margin), (margin, margin + spare), (0, 0)), constant_values=255)
