"""MOTChallenge's text format: frame, id, left, top, width, height, score and three unused columns."""

from collections.abc import Iterable
from pathlib import Path

from ...storage.files import atomic_path
from ...video.labelled import Detection


def write_mot(path: Path, frames: Iterable[tuple[int, list[Detection]]], tracked: bool) -> None:
    """Frames are given from 0, and written from 1.

    Args:
        tracked: leaves out detections without an id, which the scorers of tracks refuse.
            Otherwise every id is -1, as in the challenge's files of detections.
    """
    with atomic_path(path) as scratch, scratch.open("w") as file:
        for number, detections in frames:
            for detection in detections:
                if "track_id" in detection or not tracked:
                    left, top, right, bottom = detection["box"]
                    box = f"{left:.2f},{top:.2f},{right - left:.2f},{bottom - top:.2f}"
                    track = detection.get("track_id", -1)
                    file.write(f"{number + 1},{track},{box},{detection['score']:.4f},-1,-1,-1\n")
