"""MOTChallenge's text format: frame, id, left, top, width, height, score and three unused columns."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from ...storage.files import atomic_path
from ...video.labelled import Detection


def write_mot(frames: Iterable[tuple[Path, int, list[Detection]]], tracked: bool) -> None:
    """Each frame names its sequence's file. Frames and pixels are given from 0, and written from 1.

    Args:
        tracked: leaves out detections without an id, which the scorers of tracks refuse.
            Otherwise every id is -1, as in the challenge's files of detections.
    """
    scratch: dict[Path, Path] = {}
    with ExitStack() as replacing:
        for path, own in groupby(frames, lambda frame: frame[0]):
            if is_new := path not in scratch:
                scratch[path] = replacing.enter_context(atomic_path(path))
            with scratch[path].open("w" if is_new else "a") as file:
                for _, number, found in own:
                    file.writelines(
                        _line(number, each) for each in found if "track_id" in each or not tracked
                    )


def _line(number: int, detection: Detection) -> str:
    left, top, right, bottom = detection["box"]
    box = f"{left + 1:.2f},{top + 1:.2f},{right - left:.2f},{bottom - top:.2f}"
    return f"{number + 1},{detection.get('track_id', -1)},{box},{detection['score']:.4f},-1,-1,-1\n"
