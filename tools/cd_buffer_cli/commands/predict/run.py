"""`cd-buffer predict`: detect objects in footage, adapting frame by frame."""

import os
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from typing import TextIO

from cd_buffer_d2.data.addresses import shown
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.prediction.job import PredictionJob, print_job, run_job
from cd_buffer_d2.prediction.summary import summary_of
from cd_buffer_d2.prediction.watching import INTERRUPTED
from cd_buffer_d2.process import reuse_freed_memory, start_logging

from ...configuring import config_from, job_from


def run(args: Namespace) -> None:
    lines = sys.stdout
    try:
        with redirect_stdout(sys.stderr if args.output == "-" else lines):  # also whatever a model prints
            _predict(args, lines)
    except BrokenPipeError:  # the reader has had enough, as `head` has
        os.dup2(os.open(os.devnull, os.O_WRONLY), lines.fileno())  # or the last flush would complain
        sys.exit(141)


def _predict(args: Namespace, lines: TextIO) -> None:
    start_logging(None)
    reuse_freed_memory()
    if args.threshold is None:
        args.threshold = args.min_score
    job = job_from(PredictionJob, args)

    configure = partial(config_from, args)
    watch = print_job(job, configure, lines) if job.output == "-" else run_job(job, configure)

    if watch is None:
        exported = f" It is now exported as {', '.join(job.export)}." if job.export else ""
        print(f"The run in {job.output} is complete. There is nothing to resume.{exported}")
        return
    if watch.tally.frames:
        print(summary_of(watch))
    if watch.failure is not None:
        raise watch.failure
    if watch.stopped == INTERRUPTED and not watch.is_live:  # which is the usual way to end a live input
        raise KeyboardInterrupt
    if not watch.tally.frames:
        raise UserError(f"No frame of {shown(job.input)} could be read.")
