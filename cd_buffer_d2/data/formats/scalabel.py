"""Scalabel JSON, as used by BDD100K (a list of frames) and SHIFT (an object with "frames")."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...errors import UserError, unknown_name
from ..dataset import Dataset, Id
from ..folders import walk_files
from ..images import IMAGE_SUFFIXES
from ..parsing import flag, member, number, read_json
from ..samples import Label, Sample, assemble, categories_of, class_key
from .pairing import locate_images

_BDD_CLASSES = (
    *("pedestrian", "rider", "car", "truck", "bus", "train", "motorcycle", "bicycle"),
    *("traffic light", "traffic sign"),
)
_SHIFT_CLASSES = ("pedestrian", "car", "truck", "bus", "motorcycle", "bicycle")
_BDD_ALIASES = {
    "person": "pedestrian",
    "bike": "bicycle",
    "motor": "motorcycle",
    "van": "car",
    "caravan": "car",
}
_BDD_IGNORED_AS = {"other person": "pedestrian", "other vehicle": "car", "trailer": "truck"}
_CROWD_KEYS = ("crowd", "ignored")  # older files capitalise them


def read(path: Path, content: Any, image_folder: Path | None, filters: Mapping[str, str]) -> Dataset:
    """The frames whose attributes pass `filters`, such as {"weather": "rainy,snowy"}."""
    if describes_one_image(content):
        return _read_frames(path.parent, {str(path): _as_frame(path, content)}, True, image_folder, filters)
    is_bdd = isinstance(content, list)
    entries = content if is_bdd else member(content, "frames", list, str(path))
    frames = {f"{path}, frames[{index}]": entry for index, entry in enumerate(entries)}
    return _read_frames(path, frames, is_bdd, image_folder, filters)


def read_folder(folder: Path, image_folder: Path | None, filters: Mapping[str, str]) -> Dataset:
    """BDD100K's labels with one file for each image."""
    frames = {str(path): _as_frame(path, read_json(path), folder) for path in walk_files(folder, [".json"])}
    return _read_frames(folder, frames, True, image_folder, filters)


def describes_one_image(content: Any) -> bool:
    frames = content.get("frames") if isinstance(content, dict) else None
    return isinstance(frames, list) and any(isinstance(one, dict) and "objects" in one for one in frames[:1])


def _as_frame(path: Path, content: Any, folder: Path | None = None) -> dict[str, Any]:
    """The file of one image as an entry of a frame list. Its name lacks the image's ending."""
    frames = member(content, "frames", list, str(path))
    if len(frames) != 1:
        raise UserError(f"{path} has {len(frames)} frames, where the file of one image has one.")
    name = member(content, "name", str, str(path), required=False) or path.stem
    return {
        "name": (path.relative_to(folder or path.parent).parent / name).as_posix(),
        "attributes": content.get("attributes"),
        "labels": member(frames[0], "objects", list, f"{path}, frames[0]", required=False),
    }


def _read_frames(
    path: Path, frames: Mapping[str, Any], is_bdd: bool, image_folder: Path | None, filters: Mapping[str, str]
) -> Dataset:
    samples: dict[str, Sample] = {}
    for where, frame in frames.items():
        name = member(frame, "name", str, where)
        video_key = "video_name" if "video_name" in frame else "videoName"
        video = member(frame, video_key, str, where, required=False)
        name = f"{video}/{name}" if video else name  # names repeat from video to video
        if name in samples:
            raise UserError(f"{where}: the frame '{name}' is listed twice. Remove one.")
        samples[name] = Sample(Path(name), name, _labels(frame, where, is_bdd))

    # Classes come from the whole file, so that every condition has the same ones.
    official: dict[Id, str] = dict(enumerate(_BDD_CLASSES if is_bdd else _SHIFT_CLASSES, start=1))
    categories = categories_of(list(samples.values()), official)
    verdicts = [_passes(frames, key, wanted) for key, wanted in filters.items()]
    names = [name for name, *passed in zip(samples, *verdicts, strict=True) if all(passed)]
    if samples and not names:
        raise UserError(f"No frame of {path} is both {' and '.join(filters.values())}. Drop one filter.")
    found = []
    for name, file in zip(names, locate_images(path, names, image_folder), strict=True):
        # With the ending that it may lack, an image has the same id in either form of BDD100K's labels.
        image_id = name if name.lower().endswith(IMAGE_SUFFIXES) else name + file.suffix
        found.append(Sample(file, image_id, samples[name].labels))
    return assemble(path, found, categories)


def _labels(frame: Any, frame_where: str, is_bdd: bool) -> list[Label]:
    labels = []
    for index, entry in enumerate(member(frame, "labels", list, frame_where, required=False)):
        where = f"{frame_where}.labels[{index}]"
        corners = member(entry, "box2d", dict, where, required=False)
        if not corners:  # a lane or a drivable area
            continue
        left, top, right, bottom = (
            number(corners.get(key), f"'{key}'", where) for key in ("x1", "y1", "x2", "y2")
        )
        name = member(entry, "category", str, where).strip()
        attributes = member(entry, "attributes", dict, where, required=False)
        crowd = any(
            flag(value, f"'{key}'", where) for key, value in attributes.items() if key.lower() in _CROWD_KEYS
        )
        if is_bdd:
            crowd = crowd or class_key(name) in _BDD_IGNORED_AS
            name = (_BDD_ALIASES | _BDD_IGNORED_AS).get(class_key(name), name)
        box = left, top, right + 1, bottom + 1  # x2 and y2 are inclusive
        labels.append(Label(name, box, where, crowd))
    return labels


def _passes(frames: Mapping[str, Any], key: str, wanted: str) -> list[bool]:
    """For each frame, whether its attribute `key` is one of the comma-separated `wanted` values."""
    values = []
    for where, frame in frames.items():
        attributes = member(frame, "attributes", dict, where, required=False)
        values.append(_typeable(str(attributes.get(f"{key}_coarse") or attributes.get(key) or "undefined")))
    choices = [_typeable(choice) for choice in wanted.split(",")]
    for choice in choices:
        if choice not in values:
            raise unknown_name(key, choice, set(values))
    return [value in choices for value in values]


def _typeable(value: str) -> str:
    """Both "dawn/dusk" and "dawn_dusk" select the same frames."""
    return re.sub(r"\W", "_", value.strip().casefold())
