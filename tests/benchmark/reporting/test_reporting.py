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
from cd_buffer_d2.benchmark.reporting.figures import Plot, lines
from cd_buffer_d2.benchmark.reporting.gains import Gain
from cd_buffer_d2.benchmark.reporting.pictures import comparison_panel
from cd_buffer_d2.benchmark.reporting.plots import mean_curve, plot_sections
from cd_buffer_d2.benchmark.reporting.report import Column, Report, Run
from cd_buffer_d2.benchmark.reporting.tables import Printed, Table, tables_of
from cd_buffer_d2.benchmark.reporting.text_formats import as_csv, as_latex, as_markdown, plot_as_csv
from cd_buffer_d2.benchmark.reporting.writing import write_reports
from cd_buffer_d2.data import Dataset, coco_ground_truth, load_dataset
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
        "a": [
            Printed("14.0", "4.0", rank="best"),
            Printed("20.0", rank="second"),
            Printed("17.0", rank="second"),
        ],
        "b": [Printed("13.0", rank="second"), Printed("31.0", rank="best"), Printed("22.0", rank="best")],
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
        "done": [Printed("1.0"), Printed("3.0", rank="best"), Printed("2.0")],
        "half": [Printed("9.0", remark="1 of 2 seeds"), Printed("2.0", rank="second"), Printed("-")],
        "flaky": [Printed("9.0", remark="1 of 2 seeds failed"), Printed("-"), Printed("-")],
        "broken": [Printed("failed"), Printed("-"), Printed("-")],
        "waiting": [Printed("not run"), Printed("-"), Printed("-")],
    }


def test_skipped_steps_and_unreadable_images_are_remarked_on_but_the_score_counts():
    fog = {"a": [run(row(5.0, unreadable=1, skipped=n)) for n in (2, 3)], "b": [run(row(1.0, unreadable=1))]}
    [table] = tables_of(report(fog=fog))
    assert table.printed_rows() == {
        "a": [Printed("5.0", "0.0", "1 unreadable; 3 steps skipped", rank="best")],
        "b": [Printed("1.0", remark="1 unreadable", rank="second")],
    }
    assert "1 unreadable; 3 steps skipped" in as_csv([table])


def test_mixed_prediction_orders_are_marked():
    [table] = tables_of(report(fog={"a": [run(row(1.0))], "b": [run(row(2.0, predict="after"))]}))
    assert [entries[0].remark for entries in table.printed_rows().values()] == ["", "scored after"]
    assert "before its update, except where marked" in table.caption()


def test_a_frozen_row_is_marked_or_else_named_in_the_caption():
    frozen = {"kept": [run(row(2.0, predict="frozen", is_target=True))]}
    [alone], [mixed] = (tables_of(report(fog=runs | frozen)) for runs in ({}, {"a": [run(row(1.0))]}))
    assert [table.printed_rows()["kept"][0].remark for table in (alone, mixed)] == ["", "frozen"]
    assert alone.caption().endswith("The model is frozen.")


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
    assert table.printed_rows()["a"] == [Printed("+0.0"), Printed("+2.0", rank="best")]


def test_names_stay_text_in_every_format(tmp_path):
    runs = {AWKWARD: [run(row(1.0))], "b": [run(error=AWKWARD)]}
    columns = [Column(AWKWARD, runs), Column("light", runs, AWKWARD, 1), Column("heavy", runs, AWKWARD, 2)]
    write_reports([Report(AWKWARD, list(runs), columns)], tmp_path)

    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert AWKWARD in page.texts
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    plots = [b64decode(link.partition(",")[2]).decode() for link in page.links]
    assert len(plots) == 6  # three curves, one series and two of the discrepancy
    assert sum("$\\oops{_a$" in plot for plot in plots) == 6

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


def test_the_best_and_second_best_are_marked_as_printed_between_booktabs_rules():
    scores = {"a": 13.04, "b": 13.01, "c": 12.0, "d\\hline": 3.0}
    tables = tables_of(report(fog={method: [run(row(score))] for method, score in scores.items()}))
    latex = "".join(as_latex("", tables).split())
    body = r"a&\textbf{13.0}\\b&\textbf{13.0}\\c&\underline{12.0}\\d\textbackslash{}hline&3.0\\"
    assert rf"\begin{{tabular}}{{lr}}\topruleMethod&fog\\\midrule{body}\bottomrule\end{{tabular}}" in latex
    assert "|b|**13.0**|\n|c|*12.0*|" in as_markdown("", tables).replace(" ", "")


def test_the_table_by_class_averages_seeds_and_bears_rows_without_classes():
    seeds = [run(row(x + 10, AP50_by_class={"007": x, "-1": x + 20})) for x in (10.0, 14.0)]
    _, table = tables_of(report(fog={"a": seeds, "older": [run(row(5.0))]}))
    assert table.printed_headers() == ["Method", "007", "-1", "All"]
    printed = [[(entry.main, entry.spread) for entry in entries] for entries in table.printed_rows().values()]
    assert printed == [
        [("12.0", "2.8"), ("32.0", "2.8"), ("22.0", "2.8")],
        [("-", ""), ("-", ""), ("5.0", "")],
    ]
    assert [line["column"] for line in csv.DictReader(io.StringIO(as_csv([table])))][:2] == ["007", "-1"]


def test_every_format_names_the_departures_of_the_rows_that_a_table_shows(tmp_path):
    def departing(*phrases):
        return [run(row(1.0, departures=phrases, curve=[], discrepancy={}, AP50_by_class={"car": 1.0}))]

    fog = {"a": departing("fast", "tiny batch"), "b": departing("fast"), "exact": departing()}
    whole = report(fog=fog, rain={"a": departing("wet")})
    texts = [write_reports([whole], tmp_path)]
    texts += [(tmp_path / name).read_text() for name in ("tables.md", "tables.tex", "report.html")]
    caption = "Departures from the paper in a, b: fast. Departures from the paper in a: tiny batch; wet."
    assert all(caption in text for text in texts)
    assert ["wet" in table.caption() for table in tables_of(whole)] == [True, False, True]
    lines = csv.DictReader(io.StringIO((tmp_path / "tables.csv").read_text()))
    named = {line["method"]: line["departures"] for line in lines if line["table"] == "Results"}
    assert named == {"a": "fast; tiny batch; wet", "b": "fast", "exact": ""}


def test_a_caption_says_when_more_detections_count_than_in_coco():
    usual, crowded = (tables_of(report(fog={"a": [run(row(1.0, max_detections=n))]}))[0] for n in (100, 600))
    assert "Up to 600 detections" in crowded.caption() and "Up to" not in usual.caption()


def test_the_buffers_plots_give_each_layers_mean_and_each_channels_time_off(tmp_path):
    steps = [([1, 3], [0, 1]), (None, [1, 1]), ([4, 6], [0, 0]), ([0, 0], [0, 1])]
    recorded = [{"version": 1, "layers": {"res2": {"discrepancy": x, "mask": mask}}} for x, mask in steps]
    (tmp_path / "buffers.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in recorded))
    runs = {name: [replace(run(row(1.0, method=name)), folder=tmp_path)] for name in ("none", "ours")}
    by_layer, off = plot_sections(report(fog=runs))[-1].plots
    assert plot_as_csv(by_layer).split() == [
        "layer,step,discrepancy",
        "res2,1,2.0",
        "res2,2,",
        "res2,3,5.0",
        "res2,4,0.0",
    ]
    assert off.series == {"res2": {0: 0.75, 1: 0.25}}
    assert replace(off, series={"res2": {}}).files["pdf"].startswith(b"%PDF")
    for content, message in (('{"version": 2}', "newer"), ('{"version": 1, "lay', "damaged")):
        (tmp_path / "buffers.jsonl").write_text(content)
        with pytest.raises(UserError, match=f"buffers.jsonl.*{message}"):
            plot_sections(report(fog=runs))


@pytest.mark.filterwarnings("error::UserWarning")  # as for a letter that the font lacks
def test_a_legend_has_every_name_in_any_script():
    names = ["_hidden", "007", "туман", "濃霧"]
    plot = Plot("", ("method", "가시거리", "AP50"), {name: {0: 1.0} for name in names}, lines, methods=names)
    assert all(f">{name}</text>" in plot.files["svg"].decode() for name in names)
    assert b"NotoSansCJK" in plot.files["pdf"]
    assert plot_as_csv(plot).encode().startswith(b"\xef\xbb\xbfmethod")
    latin = replace(plot, names=("a", "b", "c"), series={"007": {0: 1.0}})
    assert b"/Type3" not in latin.files["pdf"] and plot_as_csv(latin) == "a,b,c\r\n007,0,1.0\r\n"


def test_plots_with_long_or_like_names_get_files_of_their_own(tmp_path):
    names = ["霧" * 300 + "a", "霧" * 300 + "b"]
    columns = {name: {"a": [run(row(score, discrepancy={}))]} for score, name in enumerate(names)}
    write_reports([report(**columns)], tmp_path)
    assert sorted(file.read_text().split()[-1] for file in tmp_path.glob("plots/*.csv")) == [
        "a,2,0.0",
        "a,2,1.0",
    ]


@pytest.mark.parametrize(("width", "height", "rows"), [(9000, 150, 8), (20, 9000, 960)])
def test_a_picture_of_any_shape_is_shown_whole_below_its_title(tmp_path, width, height, rows):
    write_image(tmp_path / "a.png", np.full((height, width, 3), 77, np.uint8))
    record = {"file_name": str(tmp_path / "a.png"), "image_id": 1, "width": width, "height": height}
    (tmp_path / "none.json").write_text("[]")
    panel = comparison_panel(Dataset("a", [record], ("car",), (1,)), *[tmp_path / "none.json"] * 2)
    assert panel.shape[:2] == (22 + rows + 6, 3 * 486)
    assert (panel[25:-3, 3] == 77).all()
