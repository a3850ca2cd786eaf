"""Pascal VOC: an XML file for each image."""

from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

from ...errors import UserError, unknown_name
from ..dataset import Dataset
from ..folders import files_by_stem, find, find_all
from ..images import IMAGE_SUFFIXES
from ..parsing import flag, number, read_xml, stated_size
from ..samples import Label, Sample, assemble, categories_of
from .pairing import images_by_stem, read_split_list, unlabelled_images

LABEL_FILES = ("Annotations/*.xml", "*.xml", "*voc*/*.xml", "*xml*/*.xml", "labels/*.xml")
_IMAGE_FOLDERS = ("JPEGImages", "images", "img", "imgs")
LABELS_AMONG_IMAGES = tuple(f"{folder}/*.xml" for folder in _IMAGE_FOLDERS)


def read(root: Path, *, split: str | None = None, images: Path | None = None) -> Dataset:
    first = find(root, [*LABEL_FILES, *LABELS_AMONG_IMAGES])
    if first is None:
        raise UserError(f"{root} has no VOC XML files, in itself, in Annotations/ or beside its images.")
    label_files = files_by_stem(first.parent, [".xml"])
    image_folder = images or _image_folder(root, first.parent)
    image_files = images_by_stem(image_folder)
    samples = []
    for stem in (
        list(label_files) if split is None else read_split_list(_split_list(root, split), label_files)
    ):
        path = label_files[stem]
        document = read_xml(path)
        if document.tag.rpartition("}")[2] != "annotation":
            raise UserError(f"{path} is not a VOC file: its root is <{document.tag}>, not <annotation>.")
        # The XML file's own name comes first, as <filename> goes stale when images are renamed.
        stated_name = PureWindowsPath(_text(document, "filename")).name or f"{stem}.jpg"
        image = image_files.get(stem, image_folder / stated_name)
        objects = enumerate(document.findall("{*}object"), start=1)
        labels = [_label(element, f"{path}, object {index}") for index, element in objects]
        size = stated_size(_text(document, "size", "width"), _text(document, "size", "height"), str(path))
        samples.append(Sample(image, stem, labels, size))
    used = {sample.image.stem for sample in samples}
    if used.isdisjoint(image_files):
        raise UserError(f"{image_folder} has no image for {first}. Name their folder with +images=DIR.")
    return assemble(
        root, samples, categories_of(samples, {}), unlabelled_images(image_files, {*used, *label_files})
    )


def _image_folder(root: Path, label_folder: Path) -> Path:
    beside = find(label_folder, [f"*{suffix}" for suffix in IMAGE_SUFFIXES])
    return (
        label_folder
        if beside
        else find(root, _IMAGE_FOLDERS) or find(label_folder.parent, _IMAGE_FOLDERS) or root
    )


def _split_list(root: Path, split: str) -> Path:
    lists = {path.stem: path for path in find_all(root, ["ImageSets/*.txt", "ImageSets/Main/*.txt"])}
    if not lists:
        raise UserError(f"+split={split} needs the list {root / 'ImageSets/Main' / split}.txt.")
    if split not in lists:
        raise unknown_name("split", split, lists)
    return lists[split]


def _label(element: Element, where: str) -> Label:
    name = _text(element, "name")
    if not name:
        raise UserError(f"{where}: <name> is missing or empty.")
    left, top, right, bottom = (
        number(_text(element, "bndbox", tag), f"<{tag}>", where) for tag in ("xmin", "ymin", "xmax", "ymax")
    )
    # VOC counts pixels from 1 and includes the last one; some tools still write a 0.
    box = (left - 1 if left >= 1 else left, top - 1 if top >= 1 else top, right, bottom)
    return Label(name, box, where, crowd=flag(_text(element, "difficult"), "<difficult>", where))


def _text(element: Element, *tags: str) -> str:
    return element.findtext("/".join(f"{{*}}{tag}" for tag in tags), "").strip()
