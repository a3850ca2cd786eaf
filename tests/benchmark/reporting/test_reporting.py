"""Tables, plots, pictures and the page, from made-up results."""

import csv
import io
import json
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import cv2
import numpy as np
import pytest

from cd_buffer_d2 import UserError
from cd_buffer_d2.benchmark.reporting.examples import examples_of
from cd_buffer_d2.benchmark.reporting.gains import Gain
from cd_buffer_d2.benchmark.reporting.pictures import comparison_panel
from cd_buffer_d2.benchmark.reporting.plots import mean_curve
from cd_buffer_d2.benchmark.reporting.report import Column, Report, Run
from cd_buffer_d2.benchmark.reporting.tables import Printed, Table, tables_of
from cd_buffer_d2.benchmark.reporting.text_formats import as_csv
from cd_buffer_d2.benchmark.reporting.writing import write_report
from cd_buffer_d2.data import coco_ground_truth, load_dataset
from cd_buffer_d2.data.images import write_image

AWKWARD = "=1+<script>x</script> | $\\oops{_a$ & 5%\n[b]"


def row(ap50, **entries):
    usual = {
        "method": "cd_buffer",
        "dataset": "fog",
        "round": 1,
        "images": 3,
        "predict": "before",
        "seed": 0,
        "folder": ".",
    }
    measured = {"curve": [{"step": 2, "AP50": ap50}], "discrepancy": {"stage1": 0.5, "stage2": 0.2}}
    return usual | measured | {"AP50": ap50, "spec": "scenes_val+limit=2"} | entries


def run(*rows, error=None):
    return Run("a cell", Path("absent"), list(rows), error, load_dataset)


def report(**columns):
    methods = dict.fromkeys(method for runs in columns.values() for method in runs)
    return Report("Title", list(methods), [Column(label, runs) for label, runs in columns.items()])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


def test_mean_spread_and_best():
    fog = {"a": [run(row(10.0)), run(row(14.0)), run(row(18.0))], "b": [run(row(13.0))]}
    [table] = tables_of(report(fog=fog, rain={"a": [run(row(20.0))], "b": [run(row(31.0))]}))
    assert table.printed_rows() == {
        "a": [Printed("14.0", "4.0", best=True), Printed("20.0"), Printed("17.0")],
        "b": [Printed("13.0"), Printed("31.0", best=True), Printed("22.0", best=True)],
    }
    assert "scored before its update." in table.caption()


def test_an_unfinished_score_says_so_and_neither_wins_nor_enters_a_mean():
    fog = {
        "done": [run(row(1.0))],
        "half": [run(row(9.0)), run()],
        "flaky": [run(row(9.0)), run(error="boom")],
        "broken": [run(error="boom")],
        "waiting": [run()],
    }
    [table] = tables_of(report(fog=fog, rain={"done": [run(row(3.0))], "half": [run(row(2.0))]}))
    assert table.printed_rows() == {
        "done": [Printed("1.0"), Printed("3.0", best=True), Printed("2.0")],
        "half": [Printed("9.0", remark="1 of 2 seeds"), Printed("2.0"), Printed("-")],
        "flaky": [Printed("9.0", remark="1 of 2 seeds failed"), Printed("-"), Printed("-")],
        "broken": [Printed("failed"), Printed("-"), Printed("-")],
        "waiting": [Printed("not run"), Printed("-"), Printed("-")],
    }


def test_skipped_steps_and_unreadable_images_are_remarked_on_but_the_score_counts():
    fog = {"a": [run(row(5.0, unreadable=1, skipped=n)) for n in (2, 3)], "b": [run(row(1.0, unreadable=1))]}
    [table] = tables_of(report(fog=fog))
    assert table.printed_rows() == {
        "a": [Printed("5.0", "0.0", "1 unreadable; 3 steps skipped", best=True)],
        "b": [Printed("1.0", remark="1 unreadable")],
    }
    assert "1 unreadable; 3 steps skipped" in as_csv([table])


def test_mixed_prediction_orders_are_marked():
    [table] = tables_of(report(fog={"a": [run(row(1.0))], "b": [run(row(2.0, predict="after"))]}))
    assert [entries[0].remark for entries in table.printed_rows().values()] == ["", "scored after"]
    assert "before its update, except where marked" in table.caption()


def test_rounds_and_forgetting():
    rows = [
        row(float(round_), round=round_, dataset=f"kitti_fog_{level}")
        for round_ in range(1, 11)
        for level in (50, 55)
    ]
    clear = row(80.0, dataset="clear", predict="frozen")
    main, rounds, forgetting = tables_of(report(fog={"a": [run(*rows, clear)]}))
    assert main.printed_rows() == {"a": [Printed("5.5")]}
    assert rounds.printed_headers()[1:-1] == [
        f"R{round_} {level}" for round_ in (1, 2, 5, 10) for level in (50, 55)
    ]
    assert [entry.main for entry in rounds.printed_rows()["a"][::2]] == ["1.0", "2.0", "5.0", "10.0", "5.5"]
    assert "R7 50,7.0,,1,before," in as_csv([rounds])
    assert forgetting.printed_rows() == {"a": [Printed("80.0")]}


def test_a_curve_counts_on_through_a_sequence_and_averages_the_seeds():
    gap = row(0.0, curve=[{"step": 1, "AP50": 5.0}, {"step": 3, "AP50": None}])
    assert mean_curve([run(gap, row(10.0)), run(gap, row(20.0))]) == {1: 5.0, 5: 15.0}


def test_a_curve_counts_images_whatever_the_batch_size():
    batched = row(0.0, images=20, curve=[{"step": 1, "AP50": 5.0}, {"step": 2, "AP50": 7.0}])
    assert mean_curve([replace(run(batched), batch_size=16)]) == {16: 5.0, 20: 7.0}


def test_the_smallest_loss_is_not_marked_as_the_best_gain():
    table = Table("Gain", ["fog", "rain"], {"a": [Gain(-0.04), Gain(2.0)], "b": [Gain(-3.0), Gain(1.0)]}, "")
    assert table.printed_rows()["a"] == [Printed("+0.0"), Printed("+2.0", best=True)]


def test_names_stay_text_in_every_format(tmp_path):
    runs = {AWKWARD: [run(row(1.0))], "b": [run(error=AWKWARD)]}
    columns = [Column(AWKWARD, runs), Column("light", runs, AWKWARD, 1), Column("heavy", runs, AWKWARD, 2)]
    write_report([Report(AWKWARD, list(runs), columns)], tmp_path)

    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert AWKWARD in page.texts
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    plots = [b64decode(link.partition(",")[2]).decode() for link in page.links]
    assert len(plots) == 6  # three curves, one series and two of the discrepancy
    assert sum("$\\oops{_a$" in plot for plot in plots) == 3

    first = next(csv.DictReader(io.StringIO((tmp_path / "tables.csv").read_text())))
    assert first["method"] == first["column"] == "'" + AWKWARD.replace("\n", " ")
    assert (
        r"| =1+\<script\>x\</script\> \| \$\\oops{\_a\$ \& 5% \[b\] |" in (tmp_path / "tables.md").read_text()
    )
    latex = r"x\ensuremath{<}/script\ensuremath{>} \textbar{} \$\textbackslash{}oops\{\_a\$ \& 5\% {[}b] &"
    assert latex in (tmp_path / "tables.tex").read_text()


def test_a_panel_draws_each_files_confident_detections_in_its_own_column(tmp_path):
    dataset = load_dataset("scenes_val+limit=4+night")
    objects = [box for box in coco_ground_truth(dataset)["annotations"] if not box["iscrowd"]]
    for name, score in (("unsure", 0.2), ("sure", 0.9)):
        (tmp_path / name).write_text(json.dumps([box | {"score": score} for box in objects]))
    write_image(
        tmp_path / "panel.png",
        comparison_panel(dataset, tmp_path / "unsure", tmp_path / "sure", titles=["a", "b", "a"]),
    )
    truth, unadapted, adapted = np.hsplit(cv2.imread(str(tmp_path / "panel.png")), 3)
    assert np.array_equal(truth, adapted)
    below_titles = slice(40, None)
    assert not np.array_equal(truth[below_titles], unadapted[below_titles])

    (tmp_path / "sure").write_text(json.dumps([objects[0] | {"score": 0.9, "category_id": 99}]))
    with pytest.raises(UserError, match="sure holds no COCO detections"):
        comparison_panel(dataset, tmp_path / "unsure", tmp_path / "sure")


def test_a_picture_that_cannot_be_drawn_is_explained():
    [example] = examples_of(report(fog={"a": [run(row(1.0, method="none"))], "b": [run(row(2.0))]}))
    assert example.jpeg is None
    assert "coco_instances_results.json holds no" in example.caption
