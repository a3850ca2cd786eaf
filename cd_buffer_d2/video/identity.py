"""What tells one input from another, so that --resume goes on with the same."""

import hashlib
import os
from collections.abc import Sequence

from ..data.addresses import Address
from .inputs import Clip

# Bytes read of an input. Raising it notices smaller changes in files of the same size, and delays the start.
_BUDGET = 2**26
_PIECES, _LEAST_PIECE = 16, 2048  # of a file that is larger than its share of the budget


def digest_of(clips: Sequence[Clip]) -> str:
    """The same after the files have been moved together, or a camera's password has changed."""
    digest, piece = hashlib.sha256(), max(_BUDGET // len(clips) // _PIECES, _LEAST_PIECE)
    for clip in clips:
        if clip.kind in ("image", "video"):
            digest.update(os.fsencode(clip.name) + _sample_of(clip.location, piece))
        else:
            digest.update(
                os.fsencode(Address.of(clip.location).identity if clip.kind == "url" else clip.name)
            )
    return digest.hexdigest()


def _sample_of(path: str, piece: int) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size <= _PIECES * piece:
                return b"%d " % size + file.read()
            pieces = [b"%d " % size]
            for number in range(_PIECES):
                file.seek(number * (size - piece) // (_PIECES - 1))
                pieces.append(file.read(piece))
            return b"".join(pieces)
    except OSError:  # it is reported when its turn comes
        return b""
