import json
import re

import pytest

import footage
import tiny
from cd_buffer_cli import main
from cd_buffer_d2.data import load_dataset, read_frame


@pytest.fixture(scope="module")
def frames():
    return [read_frame(record) for record in load_dataset(tiny.FOG).records]


@pytest.fixture
def video(frames, tmp_path):
    return footage.write_video(tmp_path / "in.mp4", frames[:8], sound=(1, 0.2))


@pytest.fixture
def predict(tiny_config, tmp_path):
    """predict(input, "out", *flags) runs the command, and returns its detections.json."""

    def run(source, output, *flags, variant="bn"):
        places = ["--input", source, "--output", tmp_path / output]
        main(tiny.command("predict", tiny_config(variant=variant), tmp_path, *places, *flags))
        folder = tmp_path / re.sub(r"\.(mp4|jpg)$", "_results", output)
        return json.loads((folder / "detections.json").read_text())

    return run
