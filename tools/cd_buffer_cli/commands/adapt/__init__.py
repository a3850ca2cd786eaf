"""The flags of `cd-buffer adapt`."""

from argparse import ArgumentParser

from ... import flags

SUMMARY = "adapt online to one or more target datasets and score the detections"
EXAMPLE = "--config-file your.yaml --weights your.pth --method auto --target foggy.json"


def add_flags(parser: ArgumentParser) -> None:
    flags.add_detector(parser)
    flags.add_method(parser, default="cd_buffer")
    flags.add_classes(parser)
    flags.add_source(parser)
    parser.add_argument(
        "--target", action="append", metavar="DATASET", help=f"{flags.DATASET}; repeat it for a sequence"
    )
    flags.add_mode(parser)
    parser.add_argument("--state", metavar="FILE", help="start from this adapted or learnt state")
    parser.add_argument(
        "--eval-only",
        action="store_true",
        help="score --state frozen, or else the unadapted model unless the command names a method",
    )
    flags.add_processes(parser)
    flags.add_overrides(parser)
