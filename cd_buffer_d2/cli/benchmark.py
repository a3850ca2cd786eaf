"""`cd-buffer benchmark`: run methods x conditions x seeds, and report them."""

from argparse import Namespace
from pathlib import Path

from ..benchmark.description import read_description
from ..benchmark.plan import Plan
from ..benchmark.running import run_plan
from ..engine.runtime import reuse_freed_memory, start_logging
from ..errors import UserError


def run(args: Namespace) -> None:
    start_logging(None)
    description = read_description(args.description)
    name = description.path.stem
    plan = Plan(description, Path(args.output or Path("output", name)), args.opts)
    if not args.report_only:
        reuse_freed_memory()
        try:
            run_plan(plan, args.jobs)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Run the same command again to continue.") from None
    cells = [*plan.search_cells(), *(cell for cells in plan.table().values() for cell in cells)]
    if failed := [cell for cell in cells if cell.error]:
        lines = [f"  {cell.title}: {cell.error} ({cell.folder / 'log.txt'})" for cell in failed]
        raise UserError("\n".join(["These cells failed. The same command tries them again.", *lines]))
