"""An exported network, which answers only for sizes at which it has matched PyTorch on a real frame."""

import hashlib
import logging
import os
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...storage.files import cache_folder, write_bytes
from .export import Call
from .session import EightBits, open_session, run

logger = logging.getLogger(__name__)

# PyTorch answers until it has seen this many passes and input values: some eight frames of 640x384.
# Raising them spares more short runs the seconds of an export, and slows the start of the long ones.
PATIENCE_PASSES, PATIENCE_VALUES = 5, 5_000_000
CHECK_PERIOD = 256  # passes of one size. Raising it saves checks, and finds a rare difference later.
TOLERANCE = 1e-3  # of a value plus its tensor's mean. Raising it refuses fewer graphs, wrong ones too.
_KEPT_FILES, _KEPT_SIZES = 16, 1024
_EXPORTING = threading.Lock()  # PyTorch's exporter has global state


class Graph:
    def __init__(self, digest: str, known: bool, fast: bool, give_up: Callable[[str], None]) -> None:
        self.digest, self.known, self.fast, self.give_up = digest, known, fast, give_up
        self.session: Any = None
        self.tree: Any = None  # the structure of its outputs
        self.stored = False  # whether it was read from the cache
        self.passes = self.values = self.doubts = 0
        self.credit: dict[tuple[torch.Size, ...], int] = {}  # by size, the passes until the next check

    def answer(self, call: Call, in_pytorch: Callable[[], Any]) -> Any:
        if self.doubts > 1:  # once may be a score that rounds across a threshold, or an outdated file
            return in_pytorch()
        size = tuple(x.shape for x in call.maps.values())
        credit, found, fault = self.credit.get(size), None, "its outputs differ from PyTorch's"
        if self.session and credit is not None:  # a size that never comes again is not worth a check
            try:
                found = self.quickest(call.inputs) if credit else run(self.session, call.inputs)
            except Exception as error:  # noqa: BLE001  (ONNX Runtime's share no other base)
                fault = str(error)
            if found and credit:
                self.credit[size] = credit - 1
                return tree_unflatten(found, self.tree)
        expected = in_pytorch()
        outputs, tree = tree_flatten(expected)
        self.passes, self.values = self.passes + 1, self.values + sum(x.numel() for x in call.maps.values())
        if len(self.credit) == _KEPT_SIZES:
            self.credit.clear()
        self.credit[size] = 0
        if not all(isinstance(x, Tensor) for x in outputs):
            self._doubt("it returns more than tensors", 2)
        elif self.session and credit is not None:
            if not found or tree != self.tree or not all(map(_agree, found, outputs)):
                self._doubt(fault, 1)
            elif all(x.numel() for x in outputs):  # a frame without objects proves nothing
                self.credit[size] = CHECK_PERIOD
        elif not self.session and self._is_due(call) and all(x.numel() for x in outputs):
            self.tree = tree
            try:
                self._open(call)
            except Exception as error:  # noqa: BLE001  (a model can raise anything in a trace)
                self._doubt(str(error), 1 if self.stored else 2)
        return expected

    def _is_due(self, call: Call) -> bool:
        """Whatever the cache holds, so that a first run and a second round alike."""
        trials = 2 if call.norms else 1  # most corrections are tried on a few frames and then dropped
        return self.passes >= PATIENCE_PASSES and self.values >= trials * PATIENCE_VALUES

    def _open(self, call: Call) -> None:
        name = hashlib.sha256(f"{self.digest}{call.form}".encode()).hexdigest()[:24]
        file = cache_folder() / "graphs" / f"{name}.onnx"
        # A trace takes the number of objects for fixed if the model's code asks for it with `len`.
        blank = call.inputs | {name: torch.zeros_like(x) for name, x in call.maps.items()}
        shapes = [] if self.known else [x.shape for x in call.rehearse(blank)]
        with _EXPORTING:
            self.stored = not self.doubts and os.access(file, os.R_OK)
            graph = file.read_bytes() if self.stored else call.export()
            session = open_session(graph)
            if shapes and shapes != [x.shape for x in run(session, blank)]:
                raise ValueError("it finds another number of objects in a blank frame")
            self.quickest = EightBits(graph, session).run if self.fast else partial(run, session)
            self.session = session
            if not self.stored:
                _store(file, graph)

    def _doubt(self, reason: str, weight: int) -> None:
        self.doubts += weight
        self.credit = dict.fromkeys(self.credit, 0)
        if self.doubts > 1 or self.stored:
            self.session = None
        if self.doubts > 1:
            self.give_up(reason.strip().partition("\n")[0][:200])


def _agree(found: Tensor, expected: Tensor) -> bool:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return False
    found, expected = found.float(), expected.float()
    slack = TOLERANCE * float(expected.nan_to_num(0, 0, 0).abs().mean().nan_to_num())
    if torch.allclose(found, expected, TOLERANCE, slack, equal_nan=True):
        return True
    rows = max(found.ndim - 2, 0)  # detections with almost equal scores may change places
    return found.ndim < 4 and torch.allclose(found.sort(rows)[0], expected.sort(rows)[0], TOLERANCE, slack)


def _store(file: Path, graph: bytes) -> None:
    try:
        write_bytes(file, graph)
        for old in sorted(file.parent.glob("[!.]*.onnx"), key=os.path.getmtime)[:-_KEPT_FILES]:
            old.unlink(missing_ok=True)
    except OSError as error:
        logger.warning("The exported network cannot be cached (%s), so the next run exports it again.", error)
