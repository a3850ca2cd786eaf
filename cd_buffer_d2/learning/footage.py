"""The sampled frames, which are kept on the disk, and which of them the student may see."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..data.images import read_image, write_image
from ..errors import UserError
from ..scene.continuity import passage_between
from ..tracking import Glimpse
from ..video.inputs import Clip
from .sampling import RUN, sampled_frames

MIN_FRAMES = 60  # Lowering it accepts shorter footage, and leaves the judge with less to go by.
MIN_SHOT = 8  # frames. Fewer make no track worth learning from.
HELD_OUT = 5  # One stretch in so many is the judge's. Raising it trains on more, and judges less surely.


@dataclass(frozen=True)
class Footage:
    folder: Path
    shots: list[range]  # of frames that follow each other. Together they are all frames.
    times: list[float | None]

    def __len__(self) -> int:
        return len(self.times)

    def path(self, index: int) -> Path:
        return self.folder / f"{index:05}.jpg"

    def frame(self, index: int) -> np.ndarray:
        return read_image(self.path(index))

    @cached_property
    def stretches(self) -> list[range]:
        """The shots, cut into pieces of about a run, and at least twice HELD_OUT."""
        size = min(RUN, len(self) // (2 * HELD_OUT))
        pieces = (np.array_split(shot, max(len(shot) // size, 1)) for shot in self.shots)
        return [range(piece[0], piece[-1] + 1) for shot in pieces for piece in shot]

    @cached_property
    def held_out(self) -> list[range]:
        """The last stretch is among them, as the one most like what comes later."""
        return self.stretches[::-HELD_OUT][::-1]

    @cached_property
    def taught(self) -> list[range]:
        return [stretch for stretch in self.stretches if stretch not in self.held_out]

    @classmethod
    def gather(cls, clips: Sequence[Clip], count: int, folder: Path, name: str) -> "Footage":
        """Write up to `count` frames into `folder`, leaving out those that are part of no shot."""
        shutil.rmtree(folder, ignore_errors=True)
        footage, latest, start, seen = cls(folder, [], []), None, 0, 0

        def end_shot() -> int:
            if len(footage) - start >= MIN_SHOT:
                footage.shots.append(range(start, len(footage)))
                return len(footage)
            for index in range(start, len(footage)):
                footage.path(index).unlink()
            del footage.times[start:]
            return start

        frames = sampled_frames(clips, count)
        for run, frame in tqdm(frames, "Reading", count, unit="frame", leave=False, disable=None):
            assert frame.image is not None
            glimpse = Glimpse.of(frame.image, frame.time, f"{run} {frame.connection}")
            if passage_between(latest, glimpse) is None:
                start = end_shot()
            write_image(footage.path(len(footage)), frame.image)
            footage.times.append(frame.time)
            latest, seen = glimpse, seen + 1
        end_shot()
        _refuse_too_little(name, seen, len(footage))
        return footage


def frames_in(stretches: Sequence[range]) -> list[int]:
    return [index for stretch in stretches for index in stretch]


def _refuse_too_little(name: str, seen: int, consecutive: int) -> None:
    if seen < MIN_FRAMES:
        raise UserError(
            f"There are too few frames in {name}: {seen}, counting at most ten a second, where learning "
            f"needs {MIN_FRAMES}. Give a minute or more of video."
        )
    if consecutive < MIN_FRAMES:
        raise UserError(
            f"{name} looks like unrelated photographs: too few frames follow each other ({consecutive} of "
            f"{seen}), and learning needs {MIN_FRAMES} to track objects in. Give a video, or its frames."
        )
