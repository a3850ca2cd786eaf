"""Finding the images that belong to labels."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath

from ...errors import UserError
from ..folders import files_by_stem
from ..images import IMAGE_SUFFIXES
from ..parsing import read_lines

_NAMES_PROBED = 20
_IMAGE_FOLDERS = ("", "images", "img", "imgs", "data", "JPEGImages", "images/100k", "rgb_anon")


def locate_images(label_file: Path, names: Sequence[str], folder: Path | None) -> list[Path]:
    """Paths for the file `names` in `label_file`: under `folder`, or else in a usual place near it."""
    names = [name.replace("\\", "/") for name in names]
    if not names:
        return []
    if folder is None:
        folders = [candidate for candidate in _neighbours(label_file) if os.path.isdir(candidate)]
    else:
        folders = [folder]
    # Exporters often write paths of their own machine, so the last part is tried alone too.
    bare_names = [name.rpartition("/")[2] for name in names]
    spellings = [names, bare_names] if len(set(bare_names)) == len(set(names)) else [names]
    if folder is not None and any(map(os.path.isabs, names)):
        spellings = spellings[1:]  # an absolute name would bypass the folder that was asked for

    step = max(len(names) // _NAMES_PROBED, 1)
    for spelling in spellings:
        hits = [sum(os.path.isfile(candidate / name) for name in spelling[::step]) for candidate in folders]
        if max(hits) > 0:
            best = folders[hits.index(max(hits))]
            return [best / name for name in spelling]
    searched = folder or "its folder or the neighbouring ones"
    raise UserError(
        f"Cannot find the images of {label_file}, such as '{names[0]}', in {searched}. "
        "Unpack them if they are in an archive, and name their folder with +images=DIR."
    )


def _neighbours(label_file: Path) -> Iterator[Path]:
    """Nearest first. Words of the file's name, as val2017 in instances_val2017, may name a subfolder."""
    words = re.split(r"[_\-. ]", label_file.stem)
    subfolders = dict.fromkeys(["", label_file.stem, *reversed(words), label_file.parent.name])
    for parent in label_file.parents[:3]:
        for images in _IMAGE_FOLDERS:
            for subfolder in subfolders:
                yield parent / images / subfolder


def images_by_stem(folder: Path) -> dict[str, Path]:
    return files_by_stem(folder, IMAGE_SUFFIXES)


def read_split_list(path: Path, label_files: Mapping[str, Path]) -> list[str]:
    """The stems that a split lists, in its order. Lines may carry a folder and an image extension."""
    stems: dict[str, None] = {}
    for where, line in read_lines(path):
        entry = PurePosixPath(line.replace("\\", "/"))
        stem = entry.stem if entry.suffix.lower() in IMAGE_SUFFIXES else entry.name
        if stem not in label_files:
            raise UserError(f"{where}: '{stem}' has no label file. Add one, or remove the line.")
        if stem in stems:
            raise UserError(f"{where}: '{stem}' is listed twice. Remove one line.")
        stems[stem] = None
    return list(stems)


def unlabelled_images(images: Mapping[str, Path], label_stems: Collection[str]) -> list[str]:
    return [
        f"{path} has no label file and is left out."
        for stem, path in images.items()
        if stem not in label_stems
    ]
