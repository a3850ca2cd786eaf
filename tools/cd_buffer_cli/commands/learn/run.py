"""`cd-buffer learn`: make a better detector from a camera's footage."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from cd_buffer_d2.learning.job import LearningJob, run_job
from cd_buffer_d2.process import reuse_freed_memory, start_logging

from ...configuring import config_from, job_from


def run(args: Namespace) -> None:
    start_logging(None)
    reuse_freed_memory()
    job = job_from(LearningJob, args)
    try:
        outcome = run_job(job, partial(config_from, args))
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Add --resume to go on from here.") from None
    for title, text in (outcome.rows() | {"Report": str(Path(job.output, "report.html"))}).items():
        print(f"{title:<12} {text}")
    print(outcome.verdict)
