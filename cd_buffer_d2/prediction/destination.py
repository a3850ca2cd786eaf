"""Where the results of `predict` go."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..data.addresses import refuse_address
from ..data.images import WRITTEN_SUFFIXES
from ..errors import UserError
from ..video.inputs import VIDEO_SUFFIXES, Clip

# Endings that surely mean a file. One such as .264 may also end a folder's name, as in lr0.264.
_MEDIA = {".bmp", ".heic", ".tif", ".tiff", ".webp", *WRITTEN_SUFFIXES} | {
    suffix for suffix in VIDEO_SUFFIXES if not suffix[1:].isdigit()
}
_LONGEST_NAME = 255  # bytes
LONGEST_SIDE = {".jpg": 65_500, ".mp4": 16_384}


@dataclass(frozen=True)
class Destination:
    folder: Path
    file: Path | None = None  # the one video or picture, if --output names it
    draws: bool = True  # whether it gets videos and pictures

    @classmethod
    def of(cls, name: str, draws: bool = True) -> "Destination":
        """A folder, or a file such as out.mp4, whose other results go to out_results/."""
        refuse_address(name)
        path = Path(name)
        suffix = path.suffix.lower()
        if path.is_dir() or name.endswith(("/", os.sep)) or suffix not in _MEDIA:
            return cls(path, None, draws)
        if not draws:
            raise UserError(f"With --no-video there is no {name}. Give a folder as --output.")
        if suffix not in (".mp4", *WRITTEN_SUFFIXES):
            raise UserError(
                f"Cannot write {name}. End --output in .mp4 for a video or in .jpg for a picture, "
                "or give a folder."
            )
        return cls(path.with_name(with_ending(path.stem, "_results")), path)

    @property
    def own(self) -> list[Path]:
        """What an earlier run wrote, and is therefore no input."""
        return [self.folder, *filter(None, [self.file])] if self.folder.exists() else []

    def check(self, clips: Sequence[Clip]) -> None:
        if self.file is None:
            return
        are_images = all(clip.kind == "image" for clip in clips)
        if not self._is_video and not (are_images and len(clips) == 1):
            raise UserError(f"{self.file} can hold one picture. End --output in .mp4, or give a folder.")
        if len(clips) > 1 and not are_images:
            raise UserError(
                f"{self.file} can hold one video or a series of images, but the input has {len(clips)} files "
                "with videos among them. Give a folder as --output."
            )

    def video_of(self, clips: Sequence[Clip], number: int) -> Path | None:
        """None for an image that is written as a picture."""
        if self._is_video:
            return self.file
        if clips[number].kind == "image":
            return None
        name = "video.mp4" if len(clips) == 1 else f"videos/{_ending_in('.mp4', clips[number].name)}"
        return self.folder / name

    def picture_of(self, clip: Clip) -> Path:
        return self.file or self.folder / "images" / _ending_in(".jpg", clip.name)

    @property
    def _is_video(self) -> bool:
        return self.file is not None and self.file.suffix.lower() == ".mp4"


def _ending_in(suffix: str, name: str) -> str:
    """a.png and a.jpg must not become one file."""
    return name if name.endswith(suffix) else with_ending(name, suffix)


def with_ending(path: str, ending: str) -> str:
    """A file's name that would grow too long has its end replaced by a hash."""
    folder, slash, name = path.rpartition("/")
    stored = os.fsencode(name)
    if len(stored) + len(ending) > _LONGEST_NAME:
        name = f"{stored[:200].decode(errors='ignore')}-{hashlib.sha256(stored).hexdigest()[:16]}"
    return folder + slash + name + ending
