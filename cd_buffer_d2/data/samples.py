"""What a reader finds in label files, and the checks that turn it into a dataset."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import UserError, unknown_name
from .dataset import Annotation, Dataset, Extent, Id, annotation, ignore_region
from .images import MAX_PIXELS, UnreadableImage, image_size, size_text

_TOLERATED_OVERHANG = 2  # pixels: formats disagree by one on where an image ends


class Label(NamedTuple):
    class_name: str | None  # None for a region that is ignored in every class
    box: Sequence[float]  # left, top, right, bottom
    where: str  # the file and the place in it, for messages
    crowd: bool = False
    area: float | None = None  # of the mask, where the format has one


class Sample(NamedTuple):
    image: Path
    image_id: Id
    labels: list[Label]
    size: Extent | None = None  # as the labels state it; else it is read from the image's header


def class_key(name: str) -> str:
    """Equal for two spellings of one class name."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def categories_of(samples: Sequence[Sample], official: Mapping[Id, str]) -> Mapping[Id, str]:
    """The format's `official` classes if they cover the labels, else the names found, sorted."""
    names = {label.class_name for sample in samples for label in sample.labels if label.class_name}
    spellings = {class_key(name): name for name in sorted(names)}
    if spellings.keys() <= {class_key(name) for name in official.values()}:
        return official
    return {index: spellings[key] for index, key in enumerate(sorted(spellings), start=1)}


def assemble(
    source: Path,
    samples: Sequence[Sample],
    categories: Mapping[Id, str],
    problems: Sequence[str] = (),
    fractional_boxes: bool = False,
) -> Dataset:
    """Check the `samples` read from `source`. `categories` maps own ids to names, in class order."""
    if not samples:
        raise UserError(f"{source} lists no images.")
    problems = list(problems)
    class_names = tuple(categories.values())
    if "" in class_names:
        raise UserError(
            f"{source}: the class with id {list(categories)[class_names.index('')]} needs a name."
        )
    class_indices = {class_key(name): index for index, name in enumerate(class_names)}
    if len(class_indices) < len(class_names):
        problems.append(f"{source}: categories share a name, and their objects go to the last of them.")
    records = []
    for sample, (width, height) in zip(samples, _sizes(samples, problems), strict=True):
        scale = (width, height, width, height) if fractional_boxes else (1.0, 1.0, 1.0, 1.0)
        annotations = []
        for label in sample.labels:
            box = [value * factor for value, factor in zip(label.box, scale, strict=True)]
            if _is_usable(box, (width, height), label.where, problems):
                annotations += _annotations(label, box, class_names, class_indices)
        records.append(
            {
                "file_name": str(sample.image),
                "image_id": sample.image_id,
                "width": width,
                "height": height,
                "annotations": annotations,
            }
        )
    labelled = any(record["annotations"] for record in records)
    return Dataset(source.stem, records, class_names, tuple(categories), labelled, tuple(problems))


def _sizes(samples: Sequence[Sample], problems: list[str]) -> list[Extent]:
    """An unreadable image is given the commonest size, so that it keeps its place and its labels."""
    sizes: list[Extent | None] = []
    for sample in samples:
        try:
            sizes.append(sample.size or image_size(sample.image))
        except UnreadableImage as error:
            sizes.append(None)
            problems.append(str(error))
    counts = Counter(size for size in sizes if size)
    if not counts:
        raise UserError(f"None of the {len(samples)} images can be read. The last: {problems[-1]}")
    commonest = counts.most_common(1)[0][0]
    return [size or commonest for size in sizes]


def _is_usable(box: Sequence[float], size: Extent, where: str, problems: list[str]) -> bool:
    left, top, right, bottom = box
    if right < left or bottom < top:
        raise UserError(
            f"{where}: the box from ({left:g}, {top:g}) to ({right:g}, {bottom:g}) has a negative "
            "width or height. Check the order of its four numbers."
        )
    if max(map(abs, box)) > MAX_PIXELS:
        raise UserError(f"{where}: the box lies millions of pixels outside the image. Correct it.")
    if right == left or bottom == top:
        problems.append(f"{where}: the box has no area and is left out.")
        return False
    if max(-left, -top, right - size[0], bottom - size[1]) > _TOLERATED_OVERHANG:
        problems.append(f"{where}: the box reaches outside the {size_text(size)} image.")
    return True


def _annotations(
    label: Label, box: Sequence[float], class_names: Sequence[str], class_indices: Mapping[str, int]
) -> list[Annotation]:
    if label.class_name is None:
        return ignore_region(box, range(len(class_names)))
    index = class_indices.get(class_key(label.class_name))
    if index is None:
        raise UserError(f"{label.where}: {unknown_name('class', label.class_name, class_names)}")
    area = {"area": label.area} if label.area else {}
    return [annotation(box, index, label.crowd) | area]
