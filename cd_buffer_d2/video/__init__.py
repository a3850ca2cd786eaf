"""Frames in, frames out, and drawing on them.

In: `inputs` finds the files, and `reading` turns them into frames, by `stills`, `decoding` and `live`.
`display` makes each look as it does in a video player.
Out: `drawing` marks them, and `encoding` makes a video.
"""

from ..storage.detections import read_detections

__all__ = ["read_detections"]
