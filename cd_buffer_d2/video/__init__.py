"""Frames in, frames out, and drawing on them.

In: `inputs` finds the files, and `reading` turns them into frames, by `stills`, `decoding` and `live`.
`display` makes each look as it does in a video player.
Out: `recording` writes each frame's `findings` to `detections`, `exports` and, by `encoding`, a video.
`run_folder` keeps what a killed run resumes from.
"""

from .detections import read_detections

__all__ = ["read_detections"]
