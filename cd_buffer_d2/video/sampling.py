"""A video as the source set."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import numpy as np

from ..data.addresses import refuse_address
from ..data.images import write_image
from ..errors import UserError
from ..storage.files import cache_folder
from .decoding import decode
from .inputs import is_video_file
from .opening import open_file, packets_of, picture_stream

SOURCE_FRAMES = 64
_DECODING = 2  # raised whenever a video's frames come out differently, which outdates the cache


def as_image_set(source: str | Path) -> str:
    """For a video file, a cached folder of frames from all along it. Any other source stays as it is."""
    refuse_address(str(source))
    if not is_video_file(source):
        return str(source)
    facts = os.stat(source)
    key = f"{os.path.realpath(source)} {facts.st_size} {facts.st_mtime_ns} {SOURCE_FRAMES} {_DECODING}"
    name = re.sub(r"\W", "_", Path(source).name)  # it names the set in messages
    folder = cache_folder() / "frames" / hashlib.sha256(os.fsencode(key)).hexdigest()[:16] / name
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
            _write_frames(str(source), Path(scratch, "frames"))
            try:
                Path(scratch, "frames").rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another run was quicker
                    raise
    return str(folder)


def _write_frames(path: str, folder: Path) -> None:
    with open_file(path) as video:
        packets = packets_of(video, picture_stream(video))
        count = sum(packet.size > 0 and not packet.is_discard for packet in packets)
    chosen = set(np.linspace(0, count - 1, SOURCE_FRAMES).round().astype(int).tolist())
    with open_file(path) as video:
        for frame in decode(video, path, wanted=chosen.__contains__):
            if frame.image is not None:
                write_image(folder / f"{frame.index}.png", frame.image)
    if not folder.exists():
        raise UserError(f"No frame of {path} could be read. Give another video, or a folder of images.")
