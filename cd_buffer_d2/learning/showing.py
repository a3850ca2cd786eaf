"""What a person looks at: one HTML page that refers to no other file, and the labels as a COCO dataset."""

import shutil
from base64 import b64encode
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from jinja2 import Environment, StrictUndefined

from ..boxes import clipped
from ..data.images import size_of
from ..storage.files import write_text
from ..video.coco_export import write_coco
from ..video.drawing import draw_scaled
from ..video.labelled import LabelledImage
from .boxes import of_class, sure
from .footage import Footage, spaced
from .judge import Exam
from .labels import Boxes
from .outcome import Outcome

_SAMPLES, _WIDTH = 4, 640
_CROPS, _CROP_SIZE = 10, (96, 96)  # of each class
TO_LABEL = 20  # frames
_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Learning from {{ name }}</title>
<style>{{ style | safe }}
td { text-align: left; white-space: normal; }
.plots { grid-template-columns: 1fr 1fr; }</style>
</head>
<body>
<h1>Learning from {{ name }}</h1>
<h2 class="{{ '' if outcome.gained else 'failed' }}">{{ outcome.verdict }}</h2>
<p>Unless it had true labels, the judge's figures tell whether the model or the student is better, and not how
good either is. Boxes are counted and drawn from a score of {{ cut }}.</p>
<table>
{% for title, text in outcome.rows().items() %}
<tr><th scope="row">{{ title }}</th><td>{{ text }}</td></tr>
{% endfor %}
</table>
<p>The frames most worth labelling are {{ chosen | join(", ") }}. They are in to_label/ as a COCO dataset,
model-labelled. Correct its boxes, and learn again with it as --train-labels.</p>
{% for heading, pictures in galleries.items() %}
<h2>{{ heading }}</h2>
<div class="plots">
{% for title, image in pictures.items() %}
<figure><figcaption>{{ title }}</figcaption><img alt="{{ title }}" src="data:image/jpeg;base64,{{ image }}">
</figure>
{% endfor %}
</div>
{% endfor %}
</body>
</html>
"""


def write_page(path: Path, outcome: Outcome, **parts: Any) -> None:
    """`parts` are the template's."""
    style = files("cd_buffer_d2.benchmark.reporting").joinpath("page.css").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(_TEMPLATE)
    write_text(path, page.render(parts, outcome=outcome, style=style))


def compared(footage: Footage, exam: Exam, cut: float, names: Sequence[str]) -> dict[str, str]:
    pictures = {}
    for index in spaced(footage.held_out, _SAMPLES):
        for title, found in (("model", exam.before[index]), ("student", exam.after[index])):
            frame, shown = footage.frame(index), found[found["score"] >= cut]
            picture = draw_scaled(
                frame, _WIDTH / frame.shape[1], shown["box"], shown["label"].tolist(), names
            )
            pictures[f"Frame {index}: the {title}"] = _encoded(picture)
    return pictures


def worth_labelling(labels: Boxes) -> list[int]:
    """From each part of the footage, the frame with the most doubt. A sure object counts a little too."""
    doubts = {index: np.minimum(own["score"], 1.25 - own["score"]).sum() for index, own in labels.items()}
    parts = np.array_split(list(labels), min(TO_LABEL, len(labels)))
    return [int(max(part, key=doubts.__getitem__)) for part in parts]


def write_labels(folder: Path, footage: Footage, labels: Boxes, names: Sequence[str]) -> None:
    def labelled(index: int) -> LabelledImage:
        frame, own = footage.frame(index), sure(labels[index])
        shutil.copy(footage.path(index), folder / "images")
        corners = clipped(own["box"], frame.shape[:2]).astype(float).round(2).tolist()
        detections = [
            {"box": box, "class": names[label], "score": round(score, 3), "track_id": track}
            for box, (_, score, label, track, _) in zip(corners, own.tolist(), strict=True)
        ]
        return LabelledImage(footage.path(index).name, size_of(frame), detections)

    (folder / "images").mkdir(parents=True)
    description = "Model-labelled by cd-buffer learn. No person has checked them."
    write_coco(folder / "annotations.json", names, map(labelled, labels), description)


def crops(frame: Callable[[int], np.ndarray], labels: Boxes, label: int) -> str:
    """A row of a class's sure labels from all along the frames, each with a margin."""
    boxes, row = [(n, box) for n, own in labels.items() for box in sure(of_class(own, label))["box"]], []
    for index, box in (boxes[number] for number in spaced(range(len(boxes)), _CROPS)):
        centre, side = (box[:2] + box[2:]) / 2, int(1.2 * max(box[2:] - box[:2])) + 1
        row.append(cv2.resize(cv2.getRectSubPix(frame(index), (side, side), centre.tolist()), _CROP_SIZE))
    return _encoded(np.hstack(row))


def _encoded(picture: np.ndarray) -> str:
    return b64encode(cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()).decode()
