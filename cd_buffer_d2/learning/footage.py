"""The sampled frames, which are kept on the disk, and which of them the student may see."""

import hashlib
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..data.images import read_image, write_image
from ..scene.continuity import passage_between
from ..tracking import Glimpse
from ..video.frame import Frame
from .sampling import RUN

MIN_FRAMES = 60  # Lowering it accepts shorter footage, and leaves the judge with less to go by.
HELD_OUT = 5  # One stretch in so many is the judge's. Raising it trains on more, and judges less surely.


@dataclass(frozen=True)
class Footage:
    folder: Path
    shots: list[range]  # of frames with one view. Together they are all frames; a photograph is one alone.
    times: list[float | None]

    def __len__(self) -> int:
        return len(self.times)

    def path(self, index: int) -> Path:
        return self.folder / f"{index:05}.jpg"

    def frame(self, index: int) -> np.ndarray:
        return read_image(self.path(index))

    @cached_property
    def stretches(self) -> list[range]:
        """Pieces of about a run, and at least twice HELD_OUT."""
        pieces = np.array_split(range(len(self)), len(self) // min(RUN, len(self) // (2 * HELD_OUT)))
        return [range(piece[0], piece[-1] + 1) for piece in pieces]

    @cached_property
    def held_out(self) -> list[int]:
        """The last stretch is among them, as the one most like what comes later."""
        return [index for stretch in self.stretches[::-HELD_OUT][::-1] for index in stretch]

    @cached_property
    def taught(self) -> list[int]:
        return sorted(set(range(len(self))) - set(self.held_out))

    @classmethod
    def gather(cls, frames: Iterable[tuple[int, Frame]], folder: Path) -> "Footage":
        """Write `sampled_frames` into `folder`, but none twice: it could be both taught and judged."""
        shutil.rmtree(folder, ignore_errors=True)
        footage, latest, seen = cls(folder, [], []), None, set()
        for run, frame in frames:
            assert frame.image is not None
            if (digest := hashlib.sha256(frame.image.tobytes()).digest()) in seen:
                continue
            seen.add(digest)
            glimpse = Glimpse.of(frame.image, None, f"{run} {frame.connection}")
            start = footage.shots.pop().start if passage_between(latest, glimpse) else len(footage)
            write_image(footage.path(len(footage)), frame.image)
            footage.times.append(frame.time)
            footage.shots.append(range(start, len(footage)))
            latest = glimpse
        return footage


def spaced(frames: Sequence[int], count: int) -> list[int]:
    return [int(part[len(part) // 2]) for part in np.array_split(frames, min(count, len(frames)))]
