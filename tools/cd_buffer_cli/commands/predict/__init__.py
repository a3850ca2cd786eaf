"""The flags of `cd-buffer predict`."""

from argparse import ArgumentParser, ArgumentTypeError

from ... import flags

SUMMARY = "detect objects in images, a video, a stream or a camera, adapting on the way"
EXAMPLE = "--config-file your.yaml --weights your.pth --input foggy.mp4 --output boxes"
EXPORTS = ("coco", "yolo", "csv", "mot")


def add_flags(parser: ArgumentParser) -> None:
    flags.add_detector(parser)
    flags.add_method(parser, default="auto")
    flags.add_classes(parser)
    flags.add_source(parser)
    parser.add_argument(
        "--input",
        required=True,
        help="an image, a video, a folder, a 'pattern' in quotes, an RTSP or HTTP URL, or a camera's number",
    )
    parser.add_argument(
        "--output",
        required=True,
        metavar="DIR",
        help="a new folder for the results; or NAME.mp4 for the video, with the rest in NAME_results; "
        "or - to print a line of JSON for each frame, and store nothing",
    )
    parser.add_argument("--no-video", action="store_true", help="draw nothing, and write no video or picture")
    parser.add_argument(
        "--export",
        type=_formats,
        action="extend",
        metavar="FORMAT,FORMAT",
        help=f"also write the detections as any of {', '.join(EXPORTS)}",
    )
    flags.add_mode(parser)
    parser.add_argument(
        "--stride",
        type=flags.positive,
        metavar="N",
        help="look at every Nth frame, with its true number and time",
    )
    parser.add_argument("--side-by-side", action="store_true", help="also show the unadapted model")
    parser.add_argument(
        "--threshold",
        type=flags.fraction,
        help="draw detections above this score (default: --min-score, or the family's usual cut: "
        "0.25 for YOLO, else 0.5)",
    )
    parser.add_argument("--max-frames", type=flags.positive, metavar="N", help="stop after this many frames")
    parser.add_argument(
        "--state", metavar="FILE", help="the state.safetensors of `learn`, or of an earlier run"
    )
    parser.add_argument(
        "--reconnect",
        type=float,
        default=30,
        metavar="SECONDS",
        help="how long to retry a live input that breaks; inf is for ever (default: 30)",
    )
    parser.add_argument(
        "--check-certificate",
        action="store_true",
        help="refuse an HTTPS or RTSPS server whose certificate is not trusted; SSL_CERT_FILE names your own",
    )
    flags.add_overrides(parser)


def _formats(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    if not set(names) <= set(EXPORTS):
        raise ArgumentTypeError(f"expected some of {','.join(EXPORTS)} with commas between, got '{text}'")
    return names
