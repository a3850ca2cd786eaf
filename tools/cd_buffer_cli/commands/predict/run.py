"""`cd-buffer predict`: detect objects in footage, adapting frame by frame."""

from argparse import Namespace
from functools import partial

from cd_buffer_d2.data.addresses import shown
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.prediction.job import PredictionJob, run_job
from cd_buffer_d2.prediction.summary import summary_of
from cd_buffer_d2.prediction.watching import INTERRUPTED
from cd_buffer_d2.process import reuse_freed_memory, start_logging

from ...configuring import config_from, job_from


def run(args: Namespace) -> None:
    start_logging(None)
    reuse_freed_memory()
    if args.threshold is None:
        args.threshold = args.min_score
    job = job_from(PredictionJob, args)

    watch = run_job(job, partial(config_from, args))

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
