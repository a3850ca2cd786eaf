"""`cd-buffer learn`: make a better detector from a camera's footage."""

import os
from argparse import Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path

from cd_buffer_d2.data.addresses import is_address, shown
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.process import reuse_freed_memory, start_logging
from cd_buffer_d2.training.learning.job import LearningJob, run_job

from ...configuring import config_from


def run(args: Namespace) -> None:
    start_logging(None)
    reuse_freed_memory()
    if args.opts and (os.path.isfile(args.opts[0]) or is_address(args.opts[0])):
        raise UserError(
            f"--input takes one name, but {shown(args.opts[0])} follows. Put a pattern in quotes."
        )
    given = {field.name: getattr(args, field.name, None) for field in fields(LearningJob)}
    job = LearningJob(**{name: value for name, value in given.items() if value is not None})
    try:
        outcome = run_job(job, partial(config_from, args))
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Add --resume to go on from here.") from None
    for title, text in (outcome.rows() | {"Report": str(Path(job.output, "report.html"))}).items():
        print(f"{title:<9} {text}")
    print(outcome.verdict)
