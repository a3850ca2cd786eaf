"""What a row of results.json says, on cases that can be worked by hand."""

from dataclasses import replace

import pytest
import torch

import tiny
from cd_buffer_d2 import TTATrainer
from cd_buffer_d2.data import Dataset, load_dataset, match_classes
from cd_buffer_d2.data.dataset import annotation
from cd_buffer_d2.engine import streams
from cd_buffer_d2.evaluation.stream_log import evaluator_of
from cd_buffer_d2.storage.results import comparison_table


def box(place):
    return [10 * place, 0, 10 * place + 8, 8]


def one_image(labels, names, ids):
    """Its objects stand in a line, with these classes."""
    boxes = [annotation(box(place), label) for place, label in enumerate(labels)]
    record = {"file_name": "a.png", "image_id": 1, "width": 3000, "height": 8, "annotations": boxes}
    return Dataset("line", [record], tuple(names), tuple(ids))


def scored(dataset, found, max_detections=0):
    """`found` holds a place and a class for each detection, the surest first."""
    rows = [[*box(place), 1 - rank / 1000, label] for rank, (place, label) in enumerate(found)]
    evaluator = evaluator_of(
        dataset, tiny.from_rows({0: torch.tensor(rows).view(-1, 6)}), None, max_detections
    )
    return evaluator.ap50_of([[1]])[0], evaluator.headline(evaluator.evaluate())


@pytest.mark.parametrize("ids", [(9, 2, 5, 7), ("d", "a", "c", "b")])
def test_each_class_with_objects_has_its_ap50(ids):
    dataset = one_image([0, 1, 3], ["car", "30", "bus", "tram"], ids)
    _, row = scored(dataset, [(0, 0), (9, 1), (1, 1), (5, 2)])
    assert list(row["AP50_by_class"]) == ["car", "30", "tram"]
    assert row["AP50_by_class"] == pytest.approx({"car": 100, "30": 50, "tram": 0})
    assert row["AP50"] == pytest.approx(50)
    assert scored(dataset, [])[1] == {"AP": 0, "AP50": 0, "AP50_by_class": {"car": 0, "30": 0, "tram": 0}}


def test_as_many_detections_count_as_were_asked_for(caplog):
    dataset, found = one_image([0] * 242, ["car"], [1]), [(place, 0) for place in range(242)]
    window, row = scored(dataset, found, 600)
    assert [window, row["AP"], row["AP50"], row["AP50_by_class"]["car"]] == pytest.approx([100] * 4)
    assert "detections count" not in caplog.text
    window, row = scored(dataset, found)
    assert [window, row["AP50"]] == pytest.approx([100 * 42 / 101] * 2)
    assert "242 objects of one class, and only 100 detections count" in caplog.text


def test_a_run_says_how_many_detections_count(tiny_config, tmp_path):
    cfg = tiny_config("TTA.METHOD", "none", "TEST.DETECTIONS_PER_IMAGE", 600, "OUTPUT_DIR", tmp_path)
    (row,) = TTATrainer(cfg).train()
    assert row["max_detections"] == 600
    assert row["AP50"] == pytest.approx(sum(row["AP50_by_class"].values()) / 2)
    assert "Up to 600 detections" in comparison_table([row])
    assert "The model is frozen." in comparison_table([row | {"predict": "frozen"}])
    assert "Up to" not in comparison_table([row | {"max_detections": 100}])


def test_an_ignored_box_forgives_every_scored_class_and_is_copied_for_no_other():
    names = [*map(str, range(78)), "car", "bus"]
    dataset = one_image([0, 1, 2], ["car", "bus", "tram"], [1, 2, 3])
    ignored, dropped = (match_classes(dataset, names, [("*", target)]) for target in ("ignore", "drop"))
    found = [(2, 78), (2, 79), (2, 5), (0, 78), (1, 79)]
    assert [scored(each, found)[1]["AP50"] for each in (ignored, dropped)] == pytest.approx([100, 50])
    assert len(ignored.records[0]["annotations"]) == 2 + 2


@pytest.mark.parametrize(
    ("targets", "folders"),
    [
        (["monday/fog", "tuesday/fog", "fog-2"], ["fog", "fog-3", "fog-2", "clear-after-fog-2"]),
        (["fog", "FOG"], ["fog", "FOG-2", "clear-after-FOG-2"]),
        (["clear-after-fog", "fog"], ["clear-after-fog", "fog", "clear-after-fog-2"]),
        (["霧" * 90 + "a", "霧" * 90 + "b"], ["霧" * 81, "霧" * 81 + "-2", f"clear-after-{'霧' * 77}-2"]),
    ],
)
def test_every_stream_has_a_folder_of_its_own(tiny_config, monkeypatch, targets, folders):
    fog = load_dataset(tiny.FOG)
    monkeypatch.setattr(streams, "load_dataset", lambda spec: replace(fog, name=spec.split("/")[-1]))
    cfg = tiny_config("DATASETS.TEST", tuple(targets), "TTA.CLEAR_SET", "clear", "TTA.COMPARE", False)
    assert [stream.name for stream in streams.plan_streams(cfg, fog)] == folders
