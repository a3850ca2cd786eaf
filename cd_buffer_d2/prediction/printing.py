"""`--output -`: each frame's entry as a line of JSON, with nothing on the disk."""

import json
from collections.abc import Sequence
from typing import TextIO

from ..video.inputs import Clip
from .results import Result
from .tally import Tally


class Printing:
    """Takes the place of a `Recording`. A slow reader holds the model up, so a live input drops frames."""

    def __init__(self, lines: TextIO, clips: Sequence[Clip], tally: Tally) -> None:
        self._lines, self._clips, self.tally = lines, clips, tally

    def add(self, result: Result) -> None:
        entry = result.entry(self._clips)
        self._lines.write(json.dumps(entry) + "\n")
        self._lines.flush()
        self.tally.add(entry)

    def close(self, *_: object) -> None:
        """Every line is already out."""
