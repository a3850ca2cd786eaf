"""Long-lived processes that attempt cells, since importing PyTorch anew would outlast a short cell."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection, wait

import torch
from detectron2.config import CfgNode
from detectron2.engine import HookBase

from ..config.loading import changed
from ..engine.hooks import ProgressBar
from ..engine.tta_trainer import TTATrainer
from ..process import reuse_freed_memory
from .attempts import attempt
from .cells import Cell

_HUNG_UP = (EOFError, ConnectionError)


class Workers:
    """Up to `jobs` processes, started on demand. Each one saves its cell and ends when its pipe closes."""

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self.processes: dict[Connection, multiprocessing.process.BaseProcess] = {}
        self.cards: dict[Connection, int] = {}  # a worker keeps to one, where its memory stays reserved

    def attempt_all(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, bool]]:
        """Yield each cell as it ends, with what `attempt` returned."""
        queue = deque(cells)
        running: dict[Connection, Cell] = {}
        while queue or running:
            while queue and len(running) < self.jobs:
                pipe = next((idle for idle in self.processes if idle not in running), None) or self._start()
                running[pipe] = queue.popleft()
                with suppress(*_HUNG_UP):  # a dead worker is dealt with when its answer is due
                    pipe.send(self._on_card(running[pipe], pipe))
            ready = wait(list(running))
            for pipe in [pipe for pipe in running if pipe in ready]:
                cell = running.pop(pipe)
                yield cell, self._answer(pipe, cell)

    def close(self) -> None:
        for pipe in self.processes:
            pipe.close()
        for process in self.processes.values():
            process.join()

    def _on_card(self, cell: Cell, pipe: Connection) -> Cell:
        """A cell that names its card keeps it."""
        if cell.cfg.MODEL.DEVICE != "cuda":
            return cell
        taken = [card for other, card in self.cards.items() if other in self.processes]
        card = self.cards.setdefault(pipe, min(range(torch.cuda.device_count()), key=taken.count))
        return replace(cell, cfg=changed(cell.cfg, {"MODEL.DEVICE": f"cuda:{card}"}))

    def _start(self) -> Connection:
        torch.cuda.empty_cache()  # what measuring the source statistics has reserved
        ours, theirs = multiprocessing.Pipe()
        threads = max(1, torch.get_num_threads() // self.jobs)
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs, threads))
        # The child inherits this, so that Ctrl-C cannot break into its imports.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()
        self.processes[ours] = process
        return ours

    def _answer(self, pipe: Connection, cell: Cell) -> bool:
        try:
            return pipe.recv()
        except _HUNG_UP:
            pipe.close()
            process = self.processes.pop(pipe)
            process.join()
            cause = f"Its process died with exit code {process.exitcode}. If memory ran out, lower --jobs."
            cell.record(finished=False, error=cause)
            return True


class _WorkerTrainer(TTATrainer):
    def __init__(self, pipe: Connection, cfg: CfgNode, resume: bool) -> None:
        if cfg.MODEL.DEVICE.startswith("cuda:"):  # or pinned memory would open the first card too
            torch.cuda.set_device(cfg.MODEL.DEVICE)
        super().__init__(cfg, resume)
        self.pipe = pipe

    def build_hooks(self) -> list[HookBase]:
        """Without the progress bar: those of several workers would overwrite each other."""
        return [hook for hook in super().build_hooks() if not isinstance(hook, ProgressBar)]

    def run_step(self) -> None:
        super().run_step()
        if self.pipe.poll():  # nothing is sent during a cell, so the parent has hung up
            self.folder.interrupted.set()


def _serve(pipe: Connection, threads: int) -> None:
    reuse_freed_memory()
    torch.set_num_threads(threads)
    with suppress(KeyboardInterrupt, *_HUNG_UP):
        while True:
            pipe.send(attempt(pipe.recv(), partial(_WorkerTrainer, pipe)))
