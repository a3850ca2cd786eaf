"""The flags of `cd-buffer learn`."""

from argparse import ArgumentParser

from ... import flags

SUMMARY = "train the detector on a camera's unlabelled footage, and keep the result if it is better"
EXAMPLE = "--model yolov8n.pt --classes car,person --input night.mp4 --output learnt"


def add_flags(parser: ArgumentParser) -> None:
    flags.add_detector(parser)
    flags.add_classes(parser)
    add = parser.add_argument
    add(
        "--input",
        required=True,
        help="a video, a folder of videos or of images, a 'pattern', a URL, or a camera's number",
    )
    add("--output", required=True, metavar="DIR", help="a new folder for the results")
    add(
        "--teacher", metavar="MODEL", help="another model that labels the footage (default: the model itself)"
    )
    add("--teacher-weights", metavar="FILE", help="the teacher's checkpoint")
    add("--state", metavar="FILE", help="a state that was learnt earlier, whose conditions are kept")
    add("--train-labels", metavar="DATASET", help="a few truly labelled frames, to learn from and judge by")
    add("--keep", metavar="IMAGES", help="unlabelled pictures on which the model is to stay as it is")
    add("--name", help="of this condition (default: the input's)")
    add("--export", choices=["onnx"], help="also write the model in this format, and check it")
    add("--labels", metavar="DATASET", help=f"score before and after on {flags.DATASET}; it steers nothing")
    add("--minutes", type=float, help="choose the frames and steps so that it takes about this long")
    add("--frames", type=flags.positive, metavar="N", help="sample this many frames (default: 300)")
    add("--steps", type=flags.positive, metavar="N", help="steps of the first round (default: 300)")
    flags.add_mode(parser)
    flags.add_overrides(parser)
