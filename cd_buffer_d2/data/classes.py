"""Relabelling a dataset to a model's classes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count

from ..errors import UserError, unknown_name
from .dataset import Annotation, Dataset, Id, ignore_region, objects_of
from .samples import class_key

IGNORE = "ignore"
DROP = "drop"
EVERY_OTHER_CLASS = "*"

Target = int | str  # the index of a model class, IGNORE or DROP


def match_classes(
    dataset: Dataset, class_names: Sequence[str], mapping: Iterable[Sequence[str]] = ()
) -> Dataset:
    """Relabel `dataset` to `class_names`: by `mapping` where it applies, else by name ignoring case.

    `mapping` holds (dataset class, target) pairs. A target is a model class, "ignore" (a crowd
    region for every class that has objects) or "drop". The dataset class "*" stands for all the others.
    """
    targets = _targets(dataset, class_names, mapping)
    # A class with no objects is not scored, so it has no detection to forgive.
    present = {targets[box["category_id"]] for record in dataset.records for box in objects_of(record)}
    scored = [index for index in range(len(class_names)) if index in present] or [0]
    records = [
        {**record, "annotations": _relabel(record["annotations"], targets, scored)}
        for record in dataset.records
    ]
    category_ids = _category_ids(dataset, class_names, targets)
    return replace(dataset, records=records, class_names=tuple(class_names), category_ids=category_ids)


def _targets(dataset: Dataset, class_names: Sequence[str], mapping: Iterable[Sequence[str]]) -> list[Target]:
    """What becomes of each of the dataset's classes."""
    by_name: dict[str, Target] = {class_key(name): index for index, name in enumerate(class_names)}
    choices = {IGNORE: IGNORE, DROP: DROP, **by_name}
    mapped: dict[str, Target] = {}
    for pair in mapping:
        if not isinstance(pair, (tuple, list)) or [type(name) for name in pair] != [str, str]:
            raise UserError(
                f"DATASETS.CLASS_MAP holds {pair!r}. Write pairs of names, as in [('Van','Car')]."
            )
        source, target = (class_key(name) for name in pair)
        if target not in choices:
            raise unknown_name("DATASETS.CLASS_MAP target", pair[1], [*class_names, IGNORE, DROP])
        if mapped.setdefault(source, choices[target]) != choices[target]:
            raise UserError(f"DATASETS.CLASS_MAP gives '{pair[0]}' two targets. Keep one.")

    known = by_name | mapped
    unmatched = [name for name in dataset.class_names if class_key(name) not in known]
    if unmatched and EVERY_OTHER_CLASS not in mapped:
        raise UserError(
            f"The model has no class for {', '.join(unmatched)} of dataset {dataset.name}.\n"
            f"  dataset classes: {', '.join(dataset.class_names)}\n"
            f"  model classes:   {', '.join(class_names)}\n"
            f"Map each to a model class, to '{IGNORE}' or to '{DROP}' ('*' means all the others), as in\n"
            f"  DATASETS.CLASS_MAP \"[('{unmatched[0]}','{class_names[0]}'),('*','{IGNORE}')]\""
        )
    return [
        known[name if name in known else EVERY_OTHER_CLASS] for name in map(class_key, dataset.class_names)
    ]


def _relabel(annotations: list[Annotation], targets: list[Target], scored: list[int]) -> list[Annotation]:
    objects = []
    crowds = {}  # by box and class: merging would otherwise repeat a region that is ignored in every class
    for original in annotations:
        target = targets[original["category_id"]]
        if target == DROP:
            continue
        box = original["bbox"]
        relabelled = ignore_region(box, scored) if target == IGNORE else [original | {"category_id": target}]
        for annotation in relabelled:
            if annotation["iscrowd"]:
                crowds[(*box, annotation["category_id"])] = annotation
            else:
                objects.append(annotation)
    return [*objects, *crowds.values()]


def _category_ids(dataset: Dataset, class_names: Sequence[str], targets: list[Target]) -> tuple[Id, ...]:
    """The id of the same-named dataset class, else of the first one merged, else an unused id."""
    taken = {str(category_id) for category_id in dataset.category_ids}
    id_type = type(dataset.category_ids[0]) if taken else int  # pycocotools cannot sort mixed ids
    unused = (id_type(number) for number in count(1) if str(number) not in taken)
    sources = list(zip(map(class_key, dataset.class_names), dataset.category_ids, targets, strict=True))
    category_ids = []
    for index, name in enumerate(class_names):
        merged = {source: category_id for source, category_id, target in sources if target == index}
        first = next(iter(merged.values()) if merged else unused)
        category_ids.append(merged.get(class_key(name), first))
    return tuple(category_ids)
