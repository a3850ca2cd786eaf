"""`cd-buffer benchmark`: run detectors x methods x conditions x seeds, and report them."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from cd_buffer_d2.benchmark.collecting import collect_report
from cd_buffer_d2.benchmark.description import Description, DetectorEntry, read_description
from cd_buffer_d2.benchmark.plan import plans_of
from cd_buffer_d2.benchmark.reporting.writing import write_reports
from cd_buffer_d2.benchmark.running import run_plans
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.process import reuse_freed_memory, start_logging


def run(args: Namespace) -> None:
    start_logging(None)
    description = _description_from(args)
    name = description.path.stem
    output = Path(args.output or Path("output", name))
    plans, failures = plans_of(description, output, args.opts), []
    if not args.report_only:
        reuse_freed_memory()
        try:
            failures = run_plans(plans, args.jobs, args.only)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Run the same command again to continue.") from None
    tables = write_reports([collect_report(plan) for plan in plans], output / name)
    print(f"\n{tables}\n\nThe reports are in {output / name}.")
    if failures:
        lines = [f"  {failed.title}: {failed.error} (log in {failed.folder})" for failed in failures]
        raise UserError("\n".join(["These cells failed. The same command tries them again.", *lines]))


def _description_from(args: Namespace) -> Description:
    description = read_description(args.description)
    description = replace(description, reference=args.reference or description.reference)
    for assignment in args.folder:
        description = replace(description, folders=description.folders.moved(assignment))
    given = {"MODEL.WEIGHTS": args.weights, "MODEL.CLASS_NAMES": args.classes}
    overrides = {key: value for key, value in given.items() if value}
    if name := args.model or args.config_file:
        own = DetectorEntry("model" if args.model else "config", name, overrides)
        return replace(description, detectors={Path(name).name: own})
    if overrides:
        raise UserError("--weights and --classes describe your own detector. Add --config-file or --model.")
    return description
