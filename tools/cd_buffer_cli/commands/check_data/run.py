"""`cd-buffer check-data`: count a dataset's objects, list its problems and draw some of its boxes."""

from argparse import Namespace
from collections import Counter

import numpy as np
from tabulate import tabulate
from tqdm import tqdm

from cd_buffer_d2.benchmark.reporting.pictures import draw_annotations
from cd_buffer_d2.data import Dataset, UnreadableImage, load_dataset, read_frame
from cd_buffer_d2.data.dataset import Record, objects_of
from cd_buffer_d2.data.images import size_of, size_text, write_image

_COLUMNS, _ROWS, _TILE_SIDE = 3, 4, 608
_PROBLEMS_SHOWN = 20


def run(args: Namespace) -> None:
    dataset = load_dataset(args.dataset)
    print(_summary(dataset))
    readable, unreadable = _decode_all(dataset)
    problems = list(dict.fromkeys([*unreadable, *dataset.problems]))
    print(f"\nUnreadable images: {len(unreadable)}. Problems in all: {len(problems)}.")
    for problem in problems[:_PROBLEMS_SHOWN]:
        print(f"  {problem}")
    if len(problems) > _PROBLEMS_SHOWN:
        print(f"  ... and {len(problems) - _PROBLEMS_SHOWN} more")
    if args.output and readable:
        write_image(args.output, _contact_sheet(readable, dataset.class_names))
        print(f"Contact sheet: {args.output} (grey boxes are crowd or ignore regions)")


def _summary(dataset: Dataset) -> str:
    sizes = Counter(size_text((record["width"], record["height"])) for record in dataset.records)
    commonest = ", ".join(f"{size} ({count})" for size, count in sizes.most_common(4))
    heading = (
        f"{dataset.name}: {len(dataset.records)} images of {commonest}{', ...' if len(sizes) > 4 else ''}"
    )
    if not dataset.labelled:
        return f"{heading}\nNo labels: this dataset gives detections but no score."
    boxes = Counter(box["category_id"] for record in dataset.records for box in record["annotations"])
    objects = Counter(box["category_id"] for record in dataset.records for box in objects_of(record))
    rows = [
        (name, own_id, objects[index], boxes[index] - objects[index])
        for index, (name, own_id) in enumerate(zip(dataset.class_names, dataset.category_ids, strict=True))
    ]
    table = tabulate(rows, headers=("class", "id", "objects", "ignore regions"))
    empty = sum(not record["annotations"] for record in dataset.records)
    return f"{heading}\nImages without boxes: {empty}\n\n{table}"


def _decode_all(dataset: Dataset) -> tuple[list[Record], list[str]]:
    """The readable records and the errors of the others. Only decoding finds a truncated file."""
    readable, errors = [], []
    for record in tqdm(dataset.records, "Reading images", leave=False, disable=None):
        try:
            read_frame(record)
            readable.append(record)
        except UnreadableImage as error:
            errors.append(str(error))
    return readable, errors


def _contact_sheet(records: list[Record], class_names: tuple[str, ...]) -> np.ndarray:
    """Images from all over the dataset, in a grid."""
    count = min(len(records), _COLUMNS * _ROWS)
    tiles = []
    for record in (records[index * len(records) // count] for index in range(count)):
        scale = _TILE_SIDE / max(record["width"], record["height"])
        tiles.append(draw_annotations(read_frame(record), scale, record["annotations"], class_names))
    width, height = np.max([size_of(tile) for tile in tiles], axis=0) + 4  # with a gap
    sheet = np.zeros((-(-count // _COLUMNS) * height, min(count, _COLUMNS) * width, 3), np.uint8)
    for index, tile in enumerate(tiles):
        row, column = divmod(index, _COLUMNS)
        sheet[row * height :, column * width :][: tile.shape[0], : tile.shape[1]] = tile
    return sheet
