"""The flags of `cd-buffer speed`."""

from argparse import ArgumentParser

from ... import flags

SUMMARY = "time methods against plain inference, and measure their peak memory"
EXAMPLE = "--config-file kitti_slim_fog --method norm --method cd_buffer"


def add_flags(parser: ArgumentParser) -> None:
    flags.add_detector(parser)
    flags.add_classes(parser)
    flags.add_source(parser)
    parser.add_argument("--target", action="append", metavar="DATASET", help=f"{flags.DATASET}, or a video")
    parser.add_argument(
        "--method",
        action="append",
        metavar="'NAME [KEY VALUE ...]'",
        help="a method to time, with overrides of its own; repeatable (default: TTA.METHOD)",
    )
    parser.add_argument("--steps", type=flags.positive, help="timed batches (default: 6), or whole runs (3)")
    parser.add_argument(
        "--floor", action="store_true", help="also time CD-Buffer's convolutions and heads alone"
    )
    parser.add_argument("--no-memory", action="store_true", help="do not measure the peak memory")
    parser.add_argument("--camera", action="store_true", help="time predictors on single frames instead")
    parser.add_argument(
        "--frames", type=flags.positive, help="with --camera: the most frames per target (default: 250)"
    )
    parser.add_argument(
        "--onnx", action="store_true", help="with --camera: also time the unadapted model in ONNX Runtime"
    )
    parser.add_argument("--only", action="store_true", help="with --camera: leave out CLAHE and none")
    parser.add_argument("--end-to-end", action="store_true", help="time `predict` against `yolo track`")
    flags.add_overrides(parser)
