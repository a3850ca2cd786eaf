"""The flags of `cd-buffer benchmark`."""

from argparse import ArgumentParser

from ... import flags

SUMMARY = "run detectors x methods x conditions, and write tables and an HTML report"
EXAMPLE = "real --model yolo11n.pt --folder data=my_sets"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("description", help="a description file, or the name of a shipped one")
    parser.add_argument("--output", metavar="DIR", help="where it runs and resumes (default: output/NAME)")
    own = parser.add_mutually_exclusive_group()
    own.add_argument(
        "--config-file", metavar="FILE", help="run this Detectron2 detector, not the described ones"
    )
    own.add_argument(
        "--model", help="the same for file.py:function, an Ultralytics .pt or a Transformers folder"
    )
    parser.add_argument("--weights", metavar="FILE", help="that detector's checkpoint (MODEL.WEIGHTS)")
    flags.add_classes(parser, "the names of that detector's classes, in order (MODEL.CLASS_NAMES)")
    parser.add_argument(
        "--folder",
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="where one of the description's `folders` is; repeatable",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="run only these detectors, rows or conditions; the report still has all",
    )
    parser.add_argument("--reference", metavar="LABEL", help="the row that gains are measured from")
    parser.add_argument("--report-only", action="store_true", help="report the finished cells; run none")
    parser.add_argument("--jobs", type=flags.processes, default=1, help="cells to run at once, over all GPUs")
    parser.add_argument(
        "--set",
        nargs="*",
        action="extend",
        default=[],
        dest="opts",
        metavar="KEY VALUE",
        help="config overrides for every cell",
    )
