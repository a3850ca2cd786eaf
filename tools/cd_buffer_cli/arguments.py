"""The arguments of every command."""

from argparse import REMAINDER, ArgumentParser, ArgumentTypeError

_DATASET = "a dataset name or path, with any +options (as in kitti_val+fog=150)"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cd-buffer",
        description="Adapt a Detectron2 detector to bad weather while it runs, with no labels.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")

    demo = command("demo", "train a tiny detector on synthetic streets and adapt it to fog")
    demo.add_argument("--output", metavar="DIR", help="a new folder for the results (default: output/demo)")
    _add_overrides(demo)

    adapt = command("adapt", "adapt online to one or more target datasets and score the detections")
    _add_config(adapt)
    _add_source(adapt)
    adapt.add_argument(
        "--target", action="append", metavar="DATASET", help=f"{_DATASET}; repeat it for a sequence"
    )
    adapt.add_argument("--resume", action="store_true", help="continue the run in OUTPUT_DIR")
    _add_processes(adapt)
    _add_overrides(adapt)

    predict = command(
        "predict", "detect objects in an image folder, a video or a camera, adapting on the way"
    )
    _add_config(predict)
    _add_source(predict)
    predict.add_argument(
        "--input", required=True, help="an image, a folder, a video file or a camera's number"
    )
    predict.add_argument("--output", required=True, metavar="DIR", help="a new folder for the results")
    predict.add_argument("--side-by-side", action="store_true", help="also show the unadapted model")
    predict.add_argument(
        "--threshold", type=float, default=0.5, help="draw detections above this score (default: 0.5)"
    )
    predict.add_argument("--max-frames", type=_positive, metavar="N", help="stop after this many frames")
    predict.add_argument("--state", metavar="FILE", help="start from the state.safetensors of an earlier run")
    _add_overrides(predict)

    train = command("train", "train a source detector")
    _add_config(train)
    train.add_argument(
        "--resume", action="store_true", help="continue from the last checkpoint in OUTPUT_DIR"
    )
    train.add_argument(
        "--eval-only", action="store_true", help="score MODEL.WEIGHTS (with --resume, the last checkpoint)"
    )
    _add_processes(train)
    _add_overrides(train)

    stats = command("stats", "measure the source statistics that TTA.METHOD needs, into TTA.STATS")
    _add_config(stats)
    _add_source(stats)
    stats.add_argument("--replace", action="store_true", help="measure again and replace an existing file")
    _add_processes(stats)
    _add_overrides(stats)

    benchmark = command("benchmark", "run methods x conditions x seeds and write tables and an HTML report")
    benchmark.add_argument("description", help="a description file, or the name of a shipped one")
    benchmark.add_argument("--output", metavar="DIR", help="where it runs and resumes (default: output/NAME)")
    benchmark.add_argument("--report-only", action="store_true", help="report the finished cells; run none")
    benchmark.add_argument("--jobs", type=_positive, default=1, help="cells to run at once (default: 1)")
    benchmark.add_argument(
        "--set", nargs=REMAINDER, default=[], dest="opts", help="KEY VALUE config overrides for every cell"
    )

    speed = command("speed", "time methods against plain inference, and measure their peak memory")
    _add_config(speed)
    _add_source(speed)
    speed.add_argument("--target", action="append", metavar="DATASET", help=f"{_DATASET}; frames to time on")
    speed.add_argument(
        "--method",
        action="append",
        metavar="'NAME [KEY VALUE ...]'",
        help="a method to time, with overrides of its own; repeatable (default: TTA.METHOD)",
    )
    speed.add_argument("--steps", type=_positive, default=6, help="timed batches per method (default: 6)")
    speed.add_argument(
        "--floor", action="store_true", help="also time CD-Buffer's convolutions and heads alone"
    )
    speed.add_argument("--no-memory", action="store_true", help="do not measure the peak memory")
    _add_overrides(speed)

    check = command("check-data", "count a dataset's objects, list its problems and draw a contact sheet")
    check.add_argument("dataset", help=_DATASET)
    check.add_argument(
        "--output", metavar="FILE", default="contact_sheet.jpg", help="the sheet (default: contact_sheet.jpg)"
    )

    render = command("render", "write a dataset with rendered weather as images and a COCO JSON")
    render.add_argument("dataset", help=_DATASET)
    render.add_argument("--output", required=True, metavar="DIR", help="a new folder for the dataset")
    render.add_argument("--seed", type=int, default=0, help="seed of the random weather (default: 0)")

    command("install-detectron2", "install a compiler-free build of Detectron2, unless one is there")
    return parser


def _add_config(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config-file", required=True, metavar="FILE", help="a Detectron2 config, or a shipped one's name"
    )


def _add_source(parser: ArgumentParser) -> None:
    parser.add_argument("--source", metavar="DATASET", help=f"clear-weather images: {_DATASET}")


def _add_processes(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--num-gpus", type=_positive, default=1, help="processes per machine, also on the CPU"
    )
    parser.add_argument("--num-machines", type=_positive, default=1, help="machines in all")
    parser.add_argument("--machine-rank", type=int, default=0, help="this machine's number, from 0")
    parser.add_argument(
        "--dist-url", default="auto", help="tcp://HOST:PORT of machine 0, for several machines"
    )


def _add_overrides(parser: ArgumentParser) -> None:
    parser.add_argument(
        "opts", nargs=REMAINDER, metavar="KEY VALUE", help="config overrides, after the flags"
    )


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1, got '{text}'")
    return int(text)
