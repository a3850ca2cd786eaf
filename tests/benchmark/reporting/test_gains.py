"""Gains and their intervals, against pycocotools on made-up detections."""

import contextlib
import copy
import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from cd_buffer_d2.benchmark.reporting import bootstrap
from cd_buffer_d2.benchmark.reporting.bootstrap import bootstrap_of, draws
from cd_buffer_d2.benchmark.reporting.gains import Gain
from cd_buffer_d2.benchmark.reporting.report import Column, Report, Run
from cd_buffer_d2.benchmark.reporting.tables import tables_of
from cd_buffer_d2.benchmark.reporting.writing import write_reports
from cd_buffer_d2.evaluation.matches import match

IMAGES = 11


def made_up(name="fog", skill=0.6, decimals=12):
    """Class 7 is common, 3 is in one image only, and 5 has ignore regions but no object."""
    generator = np.random.default_rng(list(name.encode()))
    ids = generator.permutation(IMAGES).tolist()
    truth = {
        "info": {},
        "images": [{"id": id_, "file_name": f"{name}{id_}.jpg"} for id_ in ids],
        "categories": [{"id": id_} for id_ in (7, 3, 5)],
        "annotations": [],
    }
    detections = []
    for id_ in ids[1:]:  # the first image is empty
        for index, category in enumerate([7] * generator.integers(2, 7) + [5] + [3, 3] * (id_ == ids[4])):
            where = {"image_id": id_, "category_id": category}
            box = np.array([40.0 * index, 0, 30, 30])
            crowd = int(category == 5 or (category == 7 and index == 3))
            number = len(truth["annotations"]) + 1
            truth["annotations"].append(
                where | {"id": number, "bbox": box.tolist(), "area": 900, "iscrowd": crowd}
            )
            for _ in range(2):
                found = box + generator.uniform(-12, 12, 4) * (1 - skill / 2)
                detections.append(
                    where | {"bbox": found.tolist(), "score": round(generator.random(), decimals)}
                )
    return truth, detections


def coco_ap50(truth, detections, ids=None):
    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        coco.dataset = copy.deepcopy(truth)
        coco.createIndex()
        scorer = COCOeval(coco, coco.loadRes(copy.deepcopy(detections)), "bbox")
        scorer.params.imgIds = ids or scorer.params.imgIds
        scorer.evaluate()
        scorer.accumulate()
        scorer.summarize()
    return 100 * scorer.stats[1]


def duplicated(truth, detections, counts):
    """The dataset in which each image is there `count` times."""
    counts = dict(zip((image["id"] for image in truth["images"]), counts, strict=True))

    def copies(items, key):
        return [item | {key: 100 * item[key] + n} for item in items for n in range(counts[item[key]])]

    boxes = [box | {"id": n} for n, box in enumerate(copies(truth["annotations"], "image_id"), 1)]
    return truth | {"images": copies(truth["images"], "id"), "annotations": boxes}, copies(
        detections, "image_id"
    )


def exactly(value):
    return pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("decimals", [12, 1], ids=["different scores", "tied scores"])
@pytest.mark.parametrize("name", "abc")
def test_unit_weights_give_the_ap50_of_pycocotools(name, decimals):
    truth, detections = made_up(name, decimals=decimals)
    detections += [detections[0] | {"bbox": [900, 0, 5, 5], "score": 0.55}] * 120  # over COCO's 100 an image
    expected = coco_ap50(truth, detections)
    assert 0 < expected < 100
    assert match(truth, detections).ap50(np.ones((1, IMAGES), int)) == exactly([expected])


def test_a_resample_gives_the_ap50_of_pycocotools_on_duplicated_images(monkeypatch):
    monkeypatch.setattr("cd_buffer_d2.evaluation.matches._VALUES_AT_ONCE", 300)
    truth, detections = made_up()
    weights = draws([image["file_name"] for image in truth["images"]])[:12]
    assert (weights.sum(1) == IMAGES).all()
    assert weights[:, 4].min() == 0 < weights[:, 4].max()  # with and without the rare class
    expected = [coco_ap50(*duplicated(truth, detections, counts)) for counts in weights]
    assert match(truth, detections).ap50(weights) == exactly(expected)


def test_no_detection_scores_zero_and_no_object_gives_no_score():
    truth, _ = made_up()
    only_the_empty_image, only_another = match(truth, []).ap50(np.eye(IMAGES, dtype=int)[:2])
    assert np.isnan(only_the_empty_image)
    assert only_another == 0


@pytest.fixture
def finished(tmp_path):
    """finished(method, (truth, detections), ...) is a run over those streams."""

    def make(method, *streams):
        rows = []
        for truth, detections in streams:
            folder = tmp_path / str(len(list(tmp_path.iterdir())))
            folder.mkdir()
            (folder / "ground_truth.json").write_text(json.dumps(truth))
            (folder / "coco_instances_results.json").write_text(json.dumps(detections))
            name = truth["images"][0]["file_name"]
            rows.append(
                {"method": method, "dataset": name, "spec": name, "round": 1, "folder": folder.name}
                | {"AP50": coco_ap50(truth, detections), "predict": "before", "curve": [], "discrepancy": {}}
            )
        return Run(method, tmp_path, rows, None, None)

    return make


def tables(*columns):
    """Each column is a pair of runs, unadapted and adapted, or a Column."""
    columns = [each if isinstance(each, Column) else column(*each) for each in columns]
    return {
        table.title: table for table in tables_of(Report("", ["none", "ours"], columns, reference="none"))
    }


def column(unadapted, adapted, **options):
    return Column("set", {"none": [unadapted], "ours": [adapted]}, **options)


def pair(finished, name):
    return finished("none", made_up(name, 0.2)), finished("ours", made_up(name, 0.9))


def test_the_interval_is_that_of_differences_on_the_same_resamples(finished, monkeypatch):
    monkeypatch.setattr(bootstrap, "RESAMPLES", 15)
    before, after = made_up(skill=0.2), made_up(skill=0.9)
    differences = [
        coco_ap50(*duplicated(*after, counts)) - coco_ap50(*duplicated(*before, counts))
        for counts in draws([image["file_name"] for image in before[0]["images"]])
    ]
    [gain] = tables(pair(finished, "fog"))["Gain"].rows["ours"]
    assert gain.value == exactly(coco_ap50(*after) - coco_ap50(*before))
    assert gain.interval == exactly(tuple(np.percentile(differences, [2.5, 97.5])))


def test_the_same_detections_gain_nothing_in_any_resample(finished):
    same = finished("none", made_up()), finished("ours", made_up())
    assert tables(same)["Gain"].rows["ours"] == [Gain(0.0, (0.0, 0.0))]


def test_the_mean_leaves_out_the_control_and_narrows_only_with_other_images(finished):
    fog, rain = pair(finished, "fog"), pair(finished, "rain")
    found = tables(column(*pair(finished, "day"), control=True), fog, rain)
    _, *adverse, mean = found["Gain"].rows["ours"]
    assert found["Gain"].headers == ["set (control)", "set", "set", "Mean"]
    assert mean.value == exactly(np.mean([gain.value for gain in adverse]))
    assert found["Results"].rows["ours"][-1] - found["Results"].rows["none"][-1] == exactly(mean.value)
    assert np.ptp(mean.interval) < 0.9 * np.mean([np.ptp(gain.interval) for gain in adverse])
    once, _, twice = tables(fog, fog)["Gain"].rows["ours"]
    assert twice == once


def test_repeated_frames_and_further_rounds_are_no_further_evidence(finished):
    before, after = made_up(skill=0.2), made_up(skill=0.9)
    repeated = [duplicated(*stream, [10] * IMAGES) for stream in (before, after)]
    found = tables(
        pair(finished, "fog"),
        (finished("none", repeated[0]), finished("ours", repeated[1])),
        (finished("none", before), finished("ours", after, after, after)),
    )
    plain, *others, _ = found["Gain"].rows["ours"]
    assert [gain.interval for gain in others] == [exactly(plain.interval)] * 2
    first, *others, _ = found["First halves"].rows["ours"]
    assert others == [exactly(first)] * 2


def test_a_sequence_pairs_each_stream_with_its_own_dataset(finished):
    unadapted = finished("none", made_up("fog", 0.2), made_up("rain", 0.2))
    adapted = finished("ours", made_up("fog", 0.9), made_up("rain", 0.9))
    [sequence] = tables((unadapted, adapted))["Gain"].rows["ours"]
    assert sequence == tables(pair(finished, "fog"), pair(finished, "rain"))["Gain"].rows["ours"][-1]


@pytest.mark.parametrize("order", [range(IMAGES), np.random.default_rng(0).permutation(IMAGES)])
def test_the_halves_are_those_of_the_adapted_stream(finished, order):
    before, after = made_up(skill=0.2), made_up(skill=0.9)
    unadapted, adapted = pair(finished, "fog")
    found = tables((unadapted, replace(adapted, order=lambda *_: order)))
    ids = [before[0]["images"][index]["id"] for index in order]
    for title, half in (("First halves", ids[:5]), ("Second halves", ids[5:])):
        score, gain = found[title].rows["ours"]
        assert score == exactly(coco_ap50(*after, half))
        assert gain.value == exactly(score - coco_ap50(*before, half))


def test_an_unreadable_image_is_left_out_as_in_the_score(finished):
    truth, detections = made_up()
    ids = [image["id"] for image in truth["images"]][:-1]
    detections = [box for box in detections if box["image_id"] in ids]
    folder = finished("none", (truth, detections)).folder / "0"
    torch.save([{"image_id": id_} for id_ in ids], folder / "instances_predictions.pth")
    matches = bootstrap_of(folder, has_unreadable=True).matches
    assert matches.ap50(np.ones((1, IMAGES), int)) == exactly([coco_ap50(truth, detections, ids)])


def test_an_unfinished_or_damaged_cell_has_no_gain_and_no_mean(finished, caplog):
    fog, rain, snow = (pair(finished, name) for name in ("fog", "rain", "snow"))
    (snow[1].folder / snow[1].rows[0]["folder"] / "ground_truth.json").unlink()
    gains = tables(fog, (replace(rain[0], rows=[]), rain[1]), snow)["Gain"].rows["ours"]
    assert [gain is None for gain in gains] == [False, True, True, True]
    assert "has lost its detections or ground truth" in caplog.text


def test_every_format_gives_the_interval(finished, tmp_path, monkeypatch):
    monkeypatch.setattr("cd_buffer_d2.benchmark.reporting.page.examples_of", lambda _: [])
    runs = pair(finished, "fog")
    low, high = tables(runs)["Gain"].rows["ours"][0].interval
    report = Report("Title", ["none", "ours"], [column(*runs)], reference="none", detector="yolo")
    texts = [write_reports([report], tmp_path / "out")]
    texts += [(tmp_path / "out" / name).read_text() for name in ("tables.md", "tables.tex", "report.html")]
    assert all("yolo: Gain" in text and f"[{low:+.1f}, {high:+.1f}]" in text for text in texts)
    assert f",{low},{high}" in (tmp_path / "out/tables.csv").read_text()


def test_an_adapting_reference_is_paired_round_by_round(finished):
    def rounds(method, *skills):
        run = finished(method, *(made_up(skill=skill) for skill in skills))
        return replace(run, rows=[row | {"round": number} for number, row in enumerate(run.rows, 1)])

    runs = {"a": [rounds("a", 0.2, 0.9)], "same": [rounds("same", 0.2, 0.9)], "short": [rounds("short", 0.9)]}
    runs["long"] = [rounds("long", 0.2, 0.9, 0.9)]
    table = tables_of(Report("", list(runs), [Column("set", runs)], reference="a"))[1]
    assert list(table.rows) == ["same", "short"] and "minus that of a," in table.caption()
    assert table.rows["same"] == [Gain(0.0, (0.0, 0.0))]
    assert table.rows["short"][0].value == exactly(
        coco_ap50(*made_up(skill=0.9)) - coco_ap50(*made_up(skill=0.2))
    )


def test_the_resamples_count_as_many_detections_as_the_score(finished):
    truth, detections = made_up()
    decoys = [box | {"bbox": [900, 0, 5, 5], "score": 1.0} for box in detections for _ in range(100)]
    folder = finished("none", (truth, detections + decoys)).folder / "0"
    assert (
        bootstrap_of(folder, False).resampled.max() == 0 < bootstrap_of(folder, False, 2000).resampled.min()
    )
