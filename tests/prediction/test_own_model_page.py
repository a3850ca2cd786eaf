"""docs/own-model.md runs as written, with a tiny YOLO and a short video."""

import json
import re
import shlex

import torch

import footage
import tiny
import zoo
from cd_buffer_cli import main
from cd_buffer_cli.arguments import build_parser

PAGE = (tiny.ROOT / "docs/own-model.md").read_text()


def test_its_commands_and_its_program_run(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    checkpoint = torch.load(zoo.smallest_yolo(tmp_path), weights_only=False)
    checkpoint["model"].names = {0: "car", 1: "person"}
    torch.save(checkpoint, "yolov8n.pt")
    footage.write_video("night.mp4", frames[:3])
    for command in re.findall(r"^cd-buffer ([^|\n]+)", PAGE, re.MULTILINE):
        capsys.readouterr()
        main(shlex.split(command))
    assert [json.loads(line)["time"] for line in capsys.readouterr().out.splitlines()] == [0, 0.1, 0.2]
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert (tmp_path / "boxes/video.mp4").exists() and (tmp_path / "night.safetensors").exists()


def test_the_units_command_parses():
    args = build_parser().parse_args(shlex.split(re.search(r"ExecStart=\S+ (.*)", PAGE)[1]))
    assert (args.output, args.reconnect) == ("-", float("inf"))
