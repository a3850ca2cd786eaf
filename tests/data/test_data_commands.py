import re
import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

from cd_buffer_cli import main
from cd_buffer_cli.commands.check_data import run as check_data
from cd_buffer_cli.commands.render import run as render
from cd_buffer_d2.data import load_dataset, read_frame, read_image
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.video.drawing import draw_scaled
from dataset_trees import objects_in, write, write_images, write_voc


def test_check_data_counts_reports_and_draws(tmp_path, capsys):
    write(write_voc(tmp_path / "set") / "JPEGImages/c.png", b"broken")
    check_data.run(Namespace(dataset=f"{tmp_path}/set", output=tmp_path / "sheet.png"))
    report = capsys.readouterr().out
    assert re.search(r"(?s)3 images of 100x50.*car +1 +2 +0.*pedestrian +2 +1 +0.*images: 1.*c\.png", report)
    sheet = read_image(tmp_path / "sheet.png")
    assert sheet.shape == (308, 1224, 3)
    assert len(np.unique(sheet[61, 61:304], axis=0)) == 1  # the top edge of the first car


def test_check_data_without_labels(tmp_path, capsys):
    check_data.run(Namespace(dataset=write_images(tmp_path), output=None))
    assert "No labels" in capsys.readouterr().out


def test_a_rendered_dataset_equals_the_one_made_on_the_fly(tmp_path):
    args = Namespace(dataset="scenes_val+limit=3+snow=2", output=tmp_path / "snowy", seed=5)
    render.run(args)
    live, stored = load_dataset(args.dataset), load_dataset(args.output)
    assert (objects_in(stored), stored.category_ids) == (objects_in(live), live.category_ids)
    for expected, record in zip(live.records, stored.records, strict=True):
        assert record["image_id"] == expected["image_id"]
        assert (read_frame(record) == read_frame(expected, seed=5)).all()
    with pytest.raises(UserError, match=r"is not empty.*--output"):
        render.run(args)


def test_render_reports_unreadable_images_and_leaves_nothing_half_done(tmp_path, capsys):
    write(write_voc(tmp_path / "set") / "JPEGImages/a.png", b"")
    with pytest.raises(UserError, match="nothing was written"):
        render.run(Namespace(dataset=f"{tmp_path}/set+limit=1", output=tmp_path / "out", seed=0))
    assert [path.name for path in tmp_path.iterdir()] == ["set"]
    render.run(Namespace(dataset=f"{tmp_path}/set+night", output=tmp_path / "out", seed=0))
    assert "a.png" in capsys.readouterr().err
    assert [record["image_id"] for record in load_dataset(tmp_path / "out").records] == ["b", "c"]


def test_draw_boxes_outlines_a_copy():
    black = np.zeros((20, 30, 3), np.uint8)
    drawn = draw_scaled(black, 1, [(5, 4, 15, 12)], [0], [""]).any(axis=2)
    assert drawn[4:12, 5:15].sum() == drawn.sum() == 2 * 10 + 2 * 6 and not black.any()


def test_the_documented_examples_that_need_no_download(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/datasets.md").read_text(encoding="utf-8")
    blocks = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page)
    monkeypatch.chdir(tmp_path)
    for line in "".join(code for language, code in blocks if language == "bash").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "cd-buffer" and not main(arguments)
    assert read_image("sheet.png").any() and len(load_dataset("rainy_scenes").records) == 320
    names = {}
    exec("".join(code for language, code in blocks if language == "python"), names)
    assert names["image"].shape == (96, 256, 3)
