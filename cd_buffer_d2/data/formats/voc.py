"""Pascal VOC: an XML file for each image."""

from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

from ...errors import UserError
from ..dataset import Dataset
from ..folders import files_by_stem, find, find_all, list_files, walk_files
from ..images import IMAGE_SUFFIXES, unread_images
from ..parsing import flag, number, read_xml, stated_size
from ..samples import Label, Sample, assemble, categories_of
from .pairing import Finder, images_by_stem, images_of, missing_images, read_split_list, unlabelled_images
from .splits import choose_split

_LABEL_FOLDERS = ("Annotations", ".", "*voc*", "*xml*", "labels")
_IMAGE_FOLDERS = ("JPEGImages", "images", "img", "imgs")


def label_folder(root: Path) -> Path | None:
    """The usual folder that holds XML files. Only Annotations/ is sure enough to count with nested ones."""
    if (annotations := find(root, _LABEL_FOLDERS[:1])) and _holds_xml(annotations):
        return annotations
    first = find(root, [f"{folder}/*.xml" for folder in _LABEL_FOLDERS[1:]])
    return first.parent if first else None


def other_label_folder(root: Path) -> Path | None:
    """The folder with XML files among the images, or only in its subfolders."""
    return next(filter(_holds_xml, find_all(root, [*_IMAGE_FOLDERS, "labels"])), None)


def read(root: Path, *, split: str | None = None, images: Path | None = None) -> Dataset:
    labels = label_folder(root) or other_label_folder(root) or root
    label_files = files_by_stem(labels, [".xml"])
    if not label_files:
        raise UserError(f"{root} has no VOC XML files, in itself, in Annotations/ or beside its images.")
    image_folder = images or _image_folder(root, labels)
    image_files = images_by_stem(image_folder)
    paired = images_of(label_files, image_files)
    stems = list(label_files) if split is None else read_split_list(_split_list(root, split), label_files)
    samples = [_sample(stem, label_files[stem], paired.get(stem), image_folder) for stem in stems]
    # Renamed XML files find their images by <filename>, which may be spelled otherwise too.
    used = Finder().respell([sample.image for sample in samples])
    samples = [sample._replace(image=image) for sample, image in zip(samples, used, strict=True)]
    if samples and set(used).isdisjoint(image_files.values()):
        raise UserError(
            f"{image_folder} has no image for {label_files[stems[0]]}. Name their folder with +images=DIR."
        )
    problems = [
        *missing_images(sample.image for sample in samples if sample.size),
        *unlabelled_images(image_files.values(), {*used, *paired.values()}),
        *unread_images(image_folder),
    ]
    return assemble(root, samples, categories_of(samples, {}), problems)


def _holds_xml(folder: Path) -> bool:
    return folder.is_dir() and bool(walk_files(folder, [".xml"]))


def _sample(stem: str, path: Path, namesake: Path | None, image_folder: Path) -> Sample:
    document = read_xml(path)
    if document.tag.rpartition("}")[2] != "annotation":
        raise UserError(f"{path} is not a VOC file: its root is <{document.tag}>, not <annotation>.")
    # The XML file's own name comes first, as <filename> goes stale when images are renamed.
    stated_name = PureWindowsPath(_text(document, "filename")).name or f"{path.stem}.jpg"
    image = namesake or (image_folder / stem).parent / stated_name
    objects = enumerate(document.findall("{*}object"), start=1)
    labels = [_label(element, f"{path}, object {index}") for index, element in objects]
    size = stated_size(_text(document, "size", "width"), _text(document, "size", "height"), str(path))
    return Sample(image, stem, labels, size)


def _image_folder(root: Path, labels: Path) -> Path:
    beside = {path.with_suffix("") for path in walk_files(labels, IMAGE_SUFFIXES)}
    namesakes = beside & {path.with_suffix("") for path in walk_files(labels, [".xml"])}
    if namesakes or list_files(labels, IMAGE_SUFFIXES):
        return labels
    return find(root, _IMAGE_FOLDERS) or find(labels.parent, _IMAGE_FOLDERS) or root


def _split_list(root: Path, split: str) -> Path:
    lists = {path.stem: path for path in find_all(root, ["ImageSets/*.txt", "ImageSets/Main/*.txt"])}
    if not lists:
        raise UserError(f"+split={split} needs the list {root / 'ImageSets/Main' / split}.txt.")
    return lists[choose_split(lists, split, root)]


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
