"""What a person looks at: one HTML page that refers to no other file, and the labels as a COCO dataset."""

import shutil
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import cv2
import numpy as np
from jinja2 import Environment, StrictUndefined

from ..boxes import clipped
from ..data.images import size_of
from ..storage.files import write_text
from ..video.coco_export import write_coco
from ..video.drawing import draw_scaled
from ..video.labelled import LabelledImage
from .boxes import SURE, sure
from .footage import Footage, frames_in
from .labels import Boxes
from .outcome import Outcome

_SAMPLES, _WIDTH = 4, 640
_DRAWN_SCORE = 0.25
_TEMPLATE = """\
{% macro picture(title, image) %}
<figure><figcaption>{{ title }}</figcaption><img alt="{{ title }}" src="data:image/jpeg;base64,{{ image }}">
</figure>
{% endmacro %}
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
<p>The judge has no true labels. It compares the model and the student with tracks, so its figures tell which
is better, and not how good either is.</p>
<table>
{% for title, text in outcome.rows().items() %}
<tr><th scope="row">{{ title }}</th><td>{{ text }}</td></tr>
{% endfor %}
</table>
<h2>Before and after</h2>
<p>Evenly spaced frames that the student did not train on, with the boxes that score {{ drawn }} or more.</p>
<div class="plots">
{% for index, (before, after) in pairs.items() %}
{{ picture("Frame %d: the model" % index, before) }}
{{ picture("Frame %d: the student%s" % (index, "" if outcome.gained else ", which was rejected"), after) }}
{% endfor %}
</div>
<h2>Labels</h2>
<p>These are model-labelled. Grey boxes are doubtful. The sure ones are in labels/annotations.json.</p>
<div class="plots">
{% for index, image in samples.items() %}{{ picture("Frame %d" % index, image) }}{% endfor %}
</div>
</body>
</html>
"""


def write_page(
    path: Path,
    name: str,
    outcome: Outcome,
    footage: Footage,
    boxes: tuple[Boxes, Boxes, Boxes],
    class_names: Sequence[str],
) -> None:
    """`boxes` are the labels, and the source model's and the student's detections on the held-out frames."""

    def drawn(index: int, shown: np.ndarray, colours: np.ndarray) -> str:
        frame = footage.frame(index)
        picture = draw_scaled(frame, _WIDTH / frame.shape[1], shown["box"], colours.tolist(), class_names)
        return b64encode(cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()).decode()

    labels, *detections = boxes
    pairs, samples = {}, {}
    for index in _spaced(footage.held_out):
        clear = (found[index][found[index]["score"] >= _DRAWN_SCORE] for found in detections)
        pairs[index] = [drawn(index, own, own["label"]) for own in clear]
    for index in _spaced(footage.taught):
        own = labels[index]
        samples[index] = drawn(index, own, np.where(own["score"] >= SURE, own["label"], -1))
    style = files("cd_buffer_d2.benchmark.reporting").joinpath("page.css").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(
        _TEMPLATE
    )
    parts = {"name": name, "outcome": outcome, "pairs": pairs, "samples": samples}
    write_text(path, template.render(parts, style=style, drawn=_DRAWN_SCORE))


def write_labels(folder: Path, footage: Footage, labels: Boxes, class_names: Sequence[str]) -> None:
    def labelled(index: int) -> LabelledImage:
        frame, own = footage.frame(index), sure(labels[index])
        corners = clipped(own["box"], frame.shape[:2]).astype(float).round(2).tolist()
        detections = [
            {"box": box, "class": class_names[label], "score": round(score, 3), "track_id": track}
            for box, (_, score, label, track, _) in zip(corners, own.tolist(), strict=True)
        ]
        return LabelledImage(footage.path(index).name, size_of(frame), detections)

    shutil.copytree(footage.folder, folder / "images")
    description = "Model-labelled by cd-buffer learn, from a detector's tracks. No person has checked them."
    write_coco(folder / "annotations.json", class_names, map(labelled, range(len(footage))), description)


def _spaced(stretches: Sequence[range]) -> list[int]:
    return [int(part[len(part) // 2]) for part in np.array_split(frames_in(stretches), _SAMPLES)]
