"""The flags that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError

DATASET = "a dataset name or path, with any +options (as in kitti_val+fog=150)"
MAX_PROCESSES = 256  # on one machine
# Spelled out because the registry needs PyTorch. A test compares the two.
METHODS = (
    "actmad",
    "auto",
    "auto_thorough",
    "buffer_tta",
    "cd_buffer",
    "cd_buffer_light",
    "cd_buffer_plus",
    "clahe",
    "dua",
    "mean_teacher",
    "none",
    "norm",
    "parallel",
    "pruning_tta",
    "tent",
    "whw",
)


def add_detector(parser: ArgumentParser, any_model: bool = True) -> None:
    """Which detector, with which weights, on which device."""
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument(
        "--config-file", metavar="FILE", help="a Detectron2 config, or a shipped or model zoo one's name"
    )
    if any_model:
        choice.add_argument(
            "--model",
            help="any detector: an Ultralytics .pt or .onnx, a Transformers folder or hub name, "
            "torchvision:NAME, file.py:function, or a Detectron2 YAML",
        )
    parser.add_argument("--weights", metavar="FILE", help="the checkpoint (MODEL.WEIGHTS)")
    parser.add_argument(
        "--device", type=_device, help="cpu, cuda, or a GPU's number (MODEL.DEVICE; default: a GPU if any)"
    )
    if any_model:
        _add_limits(parser)


def _add_limits(parser: ArgumentParser) -> None:
    note = "Each is the model's own unless given,\nbut --min-score is 0.05 for Ultralytics and Transformers."
    add = parser.add_argument_group("detections", note).add_argument
    add("--imgsz", type=positive, metavar="PIXELS", help="scale each frame's longer side to this")
    add("--min-score", type=fraction, metavar="SCORE", help="return only detections above this, from 0 to 1")
    add("--iou", type=fraction, metavar="IOU", help="the most that two boxes of a class may overlap (NMS)")
    add("--max-det", type=positive, metavar="N", help="the most detections in a frame")


def add_method(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--method",
        metavar="NAME",
        help=f"one of {', '.join(METHODS)}, or a plugin's (TTA.METHOD; default: {default})",
    )


def add_classes(
    parser: ArgumentParser,
    meaning: str = "keep only these classes, by name or index; or name all of the model's classes in order",
) -> None:
    parser.add_argument("--classes", type=_names, metavar="NAME,NAME", help=meaning)


def add_source(parser: ArgumentParser) -> None:
    parser.add_argument("--source", metavar="DATASET", help=f"clear-weather images: a video, or {DATASET}")


def add_mode(parser: ArgumentParser) -> None:
    earlier = parser.add_mutually_exclusive_group()
    for mode, meaning in (("resume", "go on with"), ("overwrite", "replace")):
        text = f"{meaning} the run in the output folder"
        earlier.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=text)


def add_processes(parser: ArgumentParser) -> None:
    parser.add_argument("--num-gpus", type=processes, default=1, help="processes per machine, also on CPUs")
    parser.add_argument("--num-machines", type=positive, default=1, help="machines in all")
    parser.add_argument("--machine-rank", type=int, default=0, help="this machine's number, from 0")
    parser.add_argument(
        "--dist-url", default="auto", help="tcp://HOST:PORT of machine 0, for several machines"
    )


def add_overrides(parser: ArgumentParser) -> None:
    parser.add_argument(
        "opts", nargs="*", default=[], metavar="KEY VALUE", help="config overrides, before or after any flag"
    )


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1, got '{text}'")
    return int(text)


def processes(text: str) -> int:
    if positive(text) > MAX_PROCESSES:
        raise ArgumentTypeError(f"expected at most {MAX_PROCESSES} processes, got '{text}'")
    return int(text)


def fraction(text: str) -> float:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        value = float("nan")
    if 0 <= value <= 1 and not text.endswith("%"):
        return value
    example = value / 100 if 0 <= value <= 100 else 0.25
    raise ArgumentTypeError(f"expected a number from 0 to 1, such as {example:g}, got '{text}'")


def _device(text: str) -> str:
    if "," in text:
        raise ArgumentTypeError(f"expected one device, such as 0 or cpu, got '{text}'")
    return f"cuda:{int(text)}" if text.isdecimal() else text


def _names(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if not all(names) or len(set(names)) < len(names):
        raise ArgumentTypeError(f"expected different names with commas between, got '{text}'")
    return names
