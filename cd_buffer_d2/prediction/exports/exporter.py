"""What --export writes into a run's folder."""

import logging
import os
import shutil
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from posixpath import dirname
from threading import Event

import numpy as np

from ...data.images import image_size, write_image
from ...errors import UserError
from ...storage.detections import FILE_NAME, Entry, classes_in, entries_of
from ...storage.files import atomic_path
from ...video.coco_export import write_coco
from ...video.frame import Frame, Position
from ...video.inputs import Clip
from ...video.labelled import Detection, LabelledImage
from ...video.reading import Reader
from ..destination import LONGEST_SIDE, with_ending
from .mot import write_mot
from .table import write_csv
from .yolo import write_yolo

logger = logging.getLogger(__name__)

_PICTURES = {"coco": "coco", "yolo": "yolo/images"}  # a dataset needs its frames, without boxes on them
_STILLS = "images"  # the name of the sequence that the input folder's own images make


class Exporter:
    def __init__(self, folder: Path, clips: Sequence[Clip], formats: Collection[str]) -> None:
        self._folder, self.clips, self._formats = folder, clips, formats
        self._picture_folders = [folder / place for name, place in _PICTURES.items() if name in formats]
        self._numbers = {clip.name: number for number, clip in enumerate(clips)}
        self._stems = Counter(_stem(clip.name) for clip in clips if clip.kind == "image")

    def keep(self, frame: Frame) -> None:
        """Store the picture of `frame`, if a format needs it."""
        if self._picture_folders and frame.image is not None:
            self._store(self._file_name(frame.clip, frame.index), frame.image)

    def require_pictures(self) -> None:
        """For an earlier run whose input cannot be read again."""
        if missing := self._missing_pictures():
            raise UserError(
                f"The run in {self._folder} did not keep {len(missing)} of its frames, which COCO and YOLO "
                "need. Export it as csv or mot, or start again with --overwrite."
            )

    def write(self) -> None:
        """From all that detections.json holds, an earlier part of the run included."""
        if not self._formats:
            return
        names = classes_in(self._folder / FILE_NAME)
        if "csv" in self._formats:
            texts = [*names, *self._numbers]
            write_csv(self._folder / "detections.csv", self._entries(), texts)
        if "mot" in self._formats:
            self._write_sequences()
        self._fetch_missing_pictures()
        if "coco" in self._formats:
            write_coco(self._folder / "coco.json", names, self._images(), "Model-labelled by cd_buffer_d2")
        if "yolo" in self._formats:
            write_yolo(self._folder / "yolo", names, self._images())

    def _entries(self) -> Iterator[Entry]:
        return (entry for entry in entries_of(self._folder / FILE_NAME) if "error" not in entry)

    def _place_of(self, entry: Entry) -> tuple[int, int]:
        """Its clip, and its frame in that."""
        is_still = entry["time"] is None
        name = entry["frame"] if is_still else entry.get("video", self.clips[0].name)
        if name not in self._numbers:
            raise UserError(
                f"The run in {self._folder} had other --input, with {name}. Give the same as then."
            )
        return self._numbers[name], 0 if is_still else int(entry["frame"])

    def _file_name(self, number: int, index: int) -> str:
        clip = self.clips[number]
        if clip.kind != "image":
            return with_ending(clip.name if clip.kind == "video" else "frame", f"_{index:06d}.jpg")
        # a.png and a.jpg would share a YOLO label.
        is_usable = (
            clip.name.lower().endswith((".jpg", ".jpeg", ".png")) and self._stems[_stem(clip.name)] == 1
        )
        is_wide = not is_usable and max(image_size(clip.location)) > LONGEST_SIDE[".jpg"]
        return clip.name if is_usable else with_ending(clip.name, ".png" if is_wide else ".jpg")

    def _images(self) -> Iterator[LabelledImage]:
        for entry in self._entries():
            name = self._file_name(*self._place_of(entry))
            is_sized = "width" in entry  # unless an earlier release began the run
            size = (
                (entry["width"], entry["height"]) if is_sized else image_size(self._picture_folders[0] / name)
            )
            origin = {key: entry[key] for key in ("video", "frame", "time") if entry.get(key) is not None}
            yield LabelledImage(name, size, entry["detections"], origin)

    def _store(self, name: str, image: np.ndarray) -> None:
        first, *others = (folder / name for folder in self._picture_folders)
        write_image(first, image)
        for other in others:
            with atomic_path(other) as scratch:
                try:
                    os.link(first, scratch)
                except OSError:  # not every file system has links
                    shutil.copyfile(first, scratch)

    def _missing_pictures(self) -> set[tuple[int, int]]:
        """The run may have begun without this export."""
        if not self._picture_folders or not (self._folder / FILE_NAME).exists():
            return set()
        return {
            place
            for place in map(self._place_of, self._entries())
            if not all((folder / self._file_name(*place)).exists() for folder in self._picture_folders)
        }

    def _fetch_missing_pictures(self) -> None:
        if not (missing := self._missing_pictures()):
            return
        if "width" not in next(self._entries()):
            logger.warning(
                "An earlier release began this run. If the video is mirrored or its pixels are not square, "
                "that release's boxes do not fit the exported frames. Then start again with --overwrite."
            )
        last = max(missing)
        with closing(Reader(self.clips, Position(*min(missing)))) as reader:
            for frame in reader.frames(Event()):
                if (frame.clip, frame.index) in missing:
                    self.keep(frame)
                if (frame.clip, frame.index) >= last:
                    break
        self.require_pictures()

    def _write_sequences(self) -> None:
        """A file for each video, and one for each folder's images."""
        lengths: Counter[str] = Counter()
        starts = []  # of each clip: its sequence, and the frames before it in that
        for clip in self.clips:
            name = (dirname(clip.name) or _STILLS) if clip.kind == "image" else clip.name
            starts.append((name, lengths[name]))
            lengths[name] += 1

        def placed(entry: Entry) -> tuple[Path, int, list[Detection]]:
            clip, index = self._place_of(entry)
            name, start = starts[clip]
            file = "mot.txt" if len(lengths) == 1 else with_ending(f"mot/{name}", ".txt")
            return self._folder / file, start + index, entry["detections"]

        tracked = any("track_id" in each for entry in self._entries() for each in entry["detections"])
        write_mot(map(placed, self._entries()), tracked)


def _stem(name: str) -> str:
    return os.path.splitext(name)[0].casefold()
