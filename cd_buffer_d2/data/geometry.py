"""Cropping and resizing a record: its size and boxes move together."""

from .dataset import Record

Size = tuple[int, int]  # width, height


def crop_offset(size: Size, crop: Size) -> tuple[int, int]:
    """Left and top of a centre crop, rounded as Weather KITTI rounds them."""
    return size[0] // 2 - crop[0] // 2, size[1] // 2 - crop[1] // 2


def crop_record(record: Record, size: Size) -> Record:
    left, top = crop_offset((record["width"], record["height"]), size)
    return _move_boxes(record, size, scale=(1, 1), shift=(-left, -top))


def resize_record(record: Record, size: Size) -> Record:
    return _move_boxes(
        record, size, scale=(size[0] / record["width"], size[1] / record["height"]), shift=(0, 0)
    )


def _move_boxes(record: Record, size: Size, scale: tuple[float, float], shift: tuple[int, int]) -> Record:
    annotations = []
    for annotation in record["annotations"]:
        box = [
            min(max(value * scale[axis] + shift[axis], 0.0), float(size[axis]))
            for axis, value in zip((0, 1, 0, 1), annotation["bbox"], strict=True)
        ]
        if box[2] > box[0] and box[3] > box[1]:
            annotations.append({**annotation, "bbox": box})
    return {**record, "width": size[0], "height": size[1], "annotations": annotations}
