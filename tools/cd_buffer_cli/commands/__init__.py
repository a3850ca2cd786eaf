"""One folder per command.

Its `__init__.py` has `SUMMARY`, `EXAMPLE` and `add_flags(parser)`, and loads no library, so that --help
is instant. Its `run.py` has `run(args)`, and is imported only when the command is chosen.
"""

from . import adapt, benchmark, check_data, demo, learn, predict, render, speed, stats, train

COMMANDS = {
    "demo": demo,
    "predict": predict,
    "learn": learn,
    "adapt": adapt,
    "train": train,
    "stats": stats,
    "benchmark": benchmark,
    "speed": speed,
    "check-data": check_data,
    "render": render,
}
