"""From the name of an input to its files."""

import glob
import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ..data.addresses import Address, is_address, is_url
from ..data.folders import find, natural_order, walk_files
from ..data.images import IMAGE_SUFFIXES
from ..errors import UserError
from .opening import BrokenVideo, Clip, holds_one_picture

logger = logging.getLogger(__name__)

# What is picked from folders and patterns. A file that is named by itself may end in anything.
VIDEO_SUFFIXES = tuple(
    ".264 .265 .3g2 .3gp .asf .av1 .avc .avi .dav .divx .dv .f4v .flv .gif .h264 .h265 .hevc .ivf .m1v .m2t "  # noqa: SIM905
    ".m2ts .m2v .m4v .mj2 .mjpeg .mjpg .mkv .mov .mp4 .mpeg .mpg .mpv .mts .mxf .nut .obu .ogv .qt .rm .rmvb "
    ".tod .trp .ts .vob .webm .wmv .wtv .y4m".split()
)
_SUFFIXES = {*IMAGE_SUFFIXES, *VIDEO_SUFFIXES}
_NAMED = 10  # of the files with one ending that are left out; a folder may hold thousands of labels


def find_clips(name: str, leave_out: Sequence[Path] = (), check_certificate: bool = False) -> list[Clip]:
    """The clips of a file, folder, pattern, URL or camera number, without what `leave_out` is or holds."""
    path = Path(name)
    if is_url(name):
        address = Address.of(name)
        if address.scheme.lower() in ("https", "rtsps", "rtmps") and not check_certificate:
            logger.warning(
                "The certificate of %s is not checked, so an impostor could get its password. "
                "`predict --check-certificate` checks it.",
                address.name,
            )
        return [Clip("url", address.location, address.name, check_certificate)]
    if os.path.isfile(name):
        is_still = path.suffix.lower() not in IMAGE_SUFFIXES and holds_one_picture(name)
        return [Clip("image" if is_still else _kind(path), name, path.name)]
    if os.path.isdir(name):
        root = find(path, ["images"]) or path  # as `render` and most tools lay it out
        files = _inputs_among(walk_files(root, None), leave_out)
        if root != path:
            beside = [file for file in walk_files(path, _SUFFIXES) if not file.is_relative_to(root)]
            _report(_outside(leave_out, beside), f"only {root} is read")
    elif name.isdigit():
        return [Clip("camera", name, f"camera {name}")]
    elif matches := glob.glob(os.path.expanduser(name), recursive=True):
        files = [Path(os.path.abspath(match)) for match in sorted(matches) if os.path.isfile(match)]
        files = _inputs_among(files, leave_out)
        root = Path(os.path.commonpath([file.parent for file in files] or [Path()]))
    elif is_address(name):
        raise UserError("The input is not a whole URL. Write it as rtsp://user:password@host/path.")
    else:
        raise UserError(
            f"There is no file or folder {name}. Give one, a pattern in quotes, a URL or a camera's number."
        )
    if not files:
        raise UserError(f"{name} holds no images and no videos, such as JPEG, PNG or MP4 files.")
    clips = [Clip(_kind(file), str(file), file.relative_to(root).as_posix()) for file in files]
    return sorted(clips, key=lambda clip: [natural_order(part) for part in clip.name.split("/")])


def is_video_file(path: str | Path) -> bool:
    return Path(path).suffix.lower() in VIDEO_SUFFIXES and os.path.isfile(path)


def _kind(file: Path) -> Literal["image", "video"]:
    if file.suffix.lower() in (".gif", ".apng"):
        with suppress(BrokenVideo):  # reading it reports that
            return "image" if holds_one_picture(str(file)) else "video"
    return "image" if file.suffix.lower() in IMAGE_SUFFIXES else "video"


def _inputs_among(files: list[Path], leave_out: Sequence[Path]) -> list[Path]:
    files = _outside(leave_out, files) or files  # if all are inside, they are what was asked for
    others = [file for file in files if file.suffix.lower() not in _SUFFIXES]
    _report(others, "not named as an image or a video that can be read; a video may be given by itself")
    return [file for file in files if file.suffix.lower() in _SUFFIXES]


def _outside(leave_out: Sequence[Path], files: list[Path]) -> list[Path]:
    places = {place.resolve() for place in leave_out}
    real = {folder: folder.resolve() for folder in {file.parent for file in files}}
    inside = {folder for folder in real if any(map(real[folder].is_relative_to, places))}
    return [
        file for file in files if file.parent not in inside and real[file.parent] / file.name not in places
    ]


def _report(files: list[Path], why: str) -> None:
    by_ending = defaultdict(list)
    for file in files:
        by_ending[file.suffix.lower()].append(str(file))
    for ending, names in by_ending.items():
        more = f" and {len(names) - _NAMED} more {ending or 'such'} files" if len(names) > _NAMED else ""
        logger.warning("Left out: %s%s (%s).", ", ".join(names[:_NAMED]), more, why)
