"""Datasets that someone else registered in Detectron2's DatasetCatalog."""

from dataclasses import replace
from pathlib import Path

from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.structures import BoxMode

from ...errors import UserError
from ..dataset import Annotation, Dataset
from ..parsing import member
from ..samples import Label, Sample, assemble


def read_registered(name: str) -> Dataset:
    try:
        records = DatasetCatalog.get(name)
    except OSError as error:
        raise UserError(f"Cannot load dataset {name}: {error}. Check DETECTRON2_DATASETS.") from error
    except (AssertionError, ImportError) as error:
        mend = " Use cityscapes_boxes_train or cityscapes_boxes_val." if name.startswith("cityscapes") else ""
        raise UserError(f"The loader of dataset {name} failed: {error}.{mend}") from error
    metadata = MetadataCatalog.get(name)  # only now, as loading may fill it in
    class_names = metadata.get("thing_classes", [])
    own_ids = {index: own for own, index in metadata.get("thing_dataset_id_to_contiguous_id", {}).items()}

    samples = []
    for index, record in enumerate(records):
        where = f"Dataset {name}, record {index}"
        file = Path(member(record, "file_name", object, where))
        labels = [_label(annotation, class_names, where) for annotation in record.get("annotations", ())]
        size = (record["width"], record["height"]) if "width" in record and "height" in record else None
        samples.append(Sample(file, record.get("image_id", index), labels, size))
    if len({sample.image_id for sample in samples}) < len(samples):
        raise UserError(f"Dataset {name} repeats an image_id. Give each record its own.")
    categories = {own_ids.get(index, index): class_name for index, class_name in enumerate(class_names)}
    dataset = assemble(Path(name), samples, categories)
    # Other keys stay, so records from `load_dataset` can be registered with their operations.
    merged = [{**given, **checked} for given, checked in zip(records, dataset.records, strict=True)]
    return replace(dataset, records=merged)


def _label(annotation: Annotation, class_names: list[str], where: str) -> Label:
    index, bbox, mode = (
        member(annotation, key, object, where) for key in ("category_id", "bbox", "bbox_mode")
    )
    if index not in range(len(class_names)):
        raise UserError(
            f"{where}: category_id {index!r} is not an index into its {len(class_names)} thing_classes. "
            "Set MetadataCatalog.get(name).thing_classes, and number the classes from 0."
        )
    box = BoxMode.convert([float(value) for value in bbox], mode, BoxMode.XYXY_ABS)
    return Label(class_names[index], box, where, bool(annotation.get("iscrowd")), annotation.get("area"))
