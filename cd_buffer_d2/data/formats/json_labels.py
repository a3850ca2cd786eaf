"""Labels in JSON: which file or folder is meant, and whether it is COCO's kind or Scalabel's."""

import re
from pathlib import Path

from ...errors import UserError
from ..dataset import Dataset
from ..folders import find, find_all, list_files
from ..parsing import read_json
from . import acdc, coco, scalabel
from .splits import choose_split, is_split_name, split_key

_FILES = ("*.json", "annotations/*.json", "labels/*.json", "labels/det_20/*.json")
# Of BDD100K's files for single images.
_SPLIT_FOLDERS = ("labels/100k/*", "images/100k/*", "100k/*", "labels/*")
_MOST_BYTES_FOR_ONE_IMAGE = 2**22


def holds_labels(root: Path) -> bool:
    return bool(find(root, _FILES) or _split_folders(root))


def read(
    path: Path,
    *,
    split: str | None = None,
    images: Path | None = None,
    weather: str | None = None,
    timeofday: str | None = None,
) -> Dataset:
    filters = {key: value for key, value in (("weather", weather), ("timeofday", timeofday)) if value}
    path = _labels_in(path, split) if path.is_dir() else _whole(path, split)
    if path.is_dir():
        return scalabel.read_folder(path, images, filters)
    content = read_json(path)
    if isinstance(content, dict) and "images" in content:
        if filters:
            raise UserError(f"{path} is COCO JSON, which has no weather or time of day to filter by.")
        return coco.read(path, content, images, acdc.prefix_of(path))
    first = content[0] if isinstance(content, list) and content else None
    if (isinstance(first, dict) and "name" in first) or (isinstance(content, dict) and "frames" in content):
        return scalabel.read(path, content, images, filters)
    raise UserError(
        f"{path} is neither COCO JSON (an object with 'images') nor BDD100K or SHIFT labels (a list of "
        "frames). To use a folder's images without labels, add +format=images to the folder's path."
    )


def _labels_in(root: Path, split: str | None) -> Path:
    """The one label file of the split, or the folder with a file for each of its images."""
    files = find_all(root, _FILES)
    if files and _describes_one_image(files[0]):
        return _whole(files[0].parent, split)
    if not files and (folders := _split_folders(root)):
        return folders[choose_split(folders, split, root)]
    chosen = [path for path in files if split is None or _names_split(path, split)]
    if len(chosen) != 1:
        listed = ", ".join(str(path.relative_to(root)) for path in files[:8]) or "none"
        raise UserError(
            f"Cannot tell which JSON file of {root} to read ({listed}). Give the file's path, or add "
            "+format=images to use the images without labels."
        )
    return chosen[0]


def _whole(path: Path, split: str | None) -> Path:
    if split:
        raise UserError(f"{path} is one split already. Remove +split={split}.")
    return path


def _names_split(path: Path, split: str) -> bool:
    if re.search(rf"(?<![a-z]){re.escape(split)}(?![a-z])", path.stem):
        return True
    return split_key(split) in map(split_key, re.findall("[a-zA-Z]+", path.stem))


def _split_folders(root: Path) -> dict[str, Path]:
    folders = [path for path in find_all(root, _SPLIT_FOLDERS) if is_split_name(path.name) and path.is_dir()]
    return {
        path.name: path for path in folders if any(map(_describes_one_image, list_files(path, [".json"])[:1]))
    }


def _describes_one_image(path: Path) -> bool:
    is_small = path.is_file() and path.stat().st_size <= _MOST_BYTES_FOR_ONE_IMAGE
    return is_small and scalabel.describes_one_image(read_json(path))
