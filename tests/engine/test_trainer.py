"""The adapt command and its protocols."""

import json
import shutil

import pytest
import torch
from detectron2.structures import Boxes, Instances

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import METHOD_REGISTRY, TTATrainer
from cd_buffer_d2.data import load_dataset, match_classes
from cd_buffer_d2.data.dataset import objects_of
from cd_buffer_d2.engine.streams import plan_streams
from cd_buffer_d2.evaluation.stream_log import evaluator_of
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.storage.results import read_results

NIGHT = "scenes_val+limit=5+night"
LIGHT = ["TTA.METHOD", "cd_buffer_light", "TTA.LR", 0.01]


@pytest.fixture
def adapt(tiny_config, tmp_path):
    def run(name, *overrides):
        TTATrainer(
            tiny_config(*LIGHT, "TTA.COMPARE", False, *overrides, "OUTPUT_DIR", tmp_path / name)
        ).train()
        return tiny.detections_in(tmp_path / name)

    return run


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """A foggy COCO dataset on disk, with ids of its own and its classes in another order than the model's."""
    folder = tmp_path_factory.mktemp("rendered") / "fog"
    main(["render", "scenes_val+limit=9+fog=40", "--output", str(folder)])
    path = next(folder.glob("*.json"))
    coco = json.loads(path.read_text())
    image_ids = {image["id"]: 500 + index for index, image in enumerate(coco["images"])}
    category_ids = {
        category["id"]: {"car": 26, "pedestrian": 24}[category["name"]] for category in coco["categories"]
    }
    for entries, ids in ((coco["images"], image_ids), (coco["categories"], category_ids)):
        for entry in entries:
            entry["id"] = ids[entry["id"]]
    for box in coco["annotations"]:
        box["image_id"], box["category_id"] = image_ids[box["image_id"]], category_ids[box["category_id"]]
    path.unlink()
    (folder / "fog.json").write_text(json.dumps(coco))
    return folder / "fog.json"


def test_the_contract(tiny_config, rendered, tmp_path, capsys):
    cfg, out = tiny_config(), tmp_path / "out"
    del cfg["TTA"]
    arguments = ["--source", tiny.SOURCE, "--target", rendered, "TTA.METHOD", "cd_buffer", "TTA.LR", "1e-3"]
    main(tiny.command("adapt", cfg, tmp_path, *arguments, "TTA.BATCH_SIZE", 4, "OUTPUT_DIR", out))

    rows = json.loads((out / "results.json").read_text())["results"]
    summary = [(row["method"], row["dataset"], row["round"], row["images"], row["updates"]) for row in rows]
    assert summary == [("cd_buffer", "fog", 1, 9, 3), ("none", "fog", 1, 9, 0)]
    assert all(row["seconds"] > 0 and 0 <= row["AP"] <= row["AP50"] for row in rows)
    boxes = tiny.detections_in(out)["cd_buffer/fog"]
    assert {box["image_id"] for box in boxes} == set(range(500, 509))
    assert {box["category_id"] for box in boxes} <= {24, 26}
    metrics = [json.loads(line) for line in (out / "metrics.json").read_text().splitlines()]
    assert [line["iteration"] for line in metrics] == [0, 1, 2]
    assert {"loss_align", "loss_mask", "tau", "masked_share", "discrepancy/stage2"} <= metrics[0].keys()
    assert list(out.glob("events.out.tfevents.*"))
    assert "LR: 0.001" in (out / "config.yaml").read_text()
    assert (
        json.loads((out / "run.json").read_text())["versions"]["torch"] == torch.__version__.partition("+")[0]
    )
    printed = capsys.readouterr().out
    assert "AP50 unadapted" in printed and "Evaluation results for bbox" in printed


def test_scores_go_to_the_right_class_and_never_to_old_ground_truth(rendered, tmp_path):
    def report(mapping):
        labels = match_classes(load_dataset(str(rendered)), ["car", "pedestrian"])
        cars = {
            index: torch.tensor(
                [[*a["bbox"], 1, 0] for a in record["annotations"] if a["category_id"] == 0]
            ).view(-1, 6)
            for index, record in enumerate(labels.records)
        }
        dataset = match_classes(load_dataset(str(rendered)), ["car", "pedestrian"], mapping)
        evaluator = evaluator_of(dataset, tiny.from_rows(cars), tmp_path)
        return evaluator.ap50_of([list(range(500, 509))])[0], evaluator.evaluate()["bbox"]

    window, scores = report([])
    assert [window, scores["AP50"], scores["AP-car"], scores["AP-pedestrian"]] == pytest.approx(
        [50, 50, 100, 0]
    )
    assert report([("pedestrian", "drop")])[1]["AP50"] == pytest.approx(100)


def test_removing_the_target_labels_changes_no_detection(adapt, rendered, tmp_path):
    bare = shutil.copytree(rendered.parent, tmp_path / "copy") / rendered.name
    bare.write_text(json.dumps(json.loads(rendered.read_text()) | {"annotations": []}))
    assert adapt("with", "DATASETS.TEST", (str(rendered),)) == adapt("without", "DATASETS.TEST", (str(bare),))
    assert read_results(tmp_path / "without")[0]["AP50"] is None


def test_an_unreadable_image_is_reported_and_counted(adapt, rendered, tmp_path, caplog):
    copy = shutil.copytree(rendered.parent, tmp_path / "copy")
    broken = sorted(copy.rglob("*.png"))[2]
    broken.write_bytes(broken.read_bytes()[:200])
    adapt("out", "DATASETS.TEST", (str(copy / rendered.name),))
    row = read_results(tmp_path / "out")[0]
    assert (row["images"], row["unreadable"]) == (8, 1)
    assert broken.name in caplog.text


def test_the_same_seed_repeats_and_another_does_not(adapt):
    first, again, other = (
        adapt(str(i), "SEED", seed, "TTA.SHUFFLE", True) for i, seed in enumerate([1, 1, 2])
    )
    assert first == again != other


def test_seed_and_round_decide_a_shuffled_order(tiny_config):
    def orders(*overrides):
        cfg = tiny_config(*LIGHT, "TTA.COMPARE", False, "TTA.ROUNDS", 2, *overrides)
        streams = plan_streams(cfg, load_dataset(tiny.SOURCE))
        return [tuple(index for batch in stream.batches for index in batch) for stream in streams]

    listed = tuple(range(12))
    assert orders("SEED", 1) == [listed, listed]
    shuffled = [order for seed in (1, 2) for order in orders("SEED", seed, "TTA.SHUFFLE", True)]
    assert len({listed, *shuffled}) == 5
    assert {tuple(sorted(order)) for order in shuffled} == {listed}


def test_discrete_resets_and_continual_does_not(adapt):
    folder = f"cd_buffer_light/{NIGHT}"
    alone = adapt("alone", "DATASETS.TEST", (NIGHT,))[folder]
    sequence = ["DATASETS.TEST", (tiny.FOG, NIGHT)]
    assert adapt("discrete", *sequence, "TTA.CONTINUAL", False)[folder] == alone
    assert adapt("continual", *sequence)[folder] != alone


def test_rounds_forgetting_and_curves(adapt, tmp_path):
    protocol = ["DATASETS.TEST", (NIGHT, NIGHT), "TTA.ROUNDS", 2, "TTA.CLEAR_SET", tiny.SOURCE]
    found = adapt("windows", *protocol)
    rows = read_results(tmp_path / "windows")
    assert [(row["dataset"], row["round"], row["updates"]) for row in rows] == [
        (NIGHT, 1, 2),
        (f"{NIGHT}-2", 1, 2),
        (NIGHT, 2, 2),
        (f"{NIGHT}-2", 2, 2),
        (f"{tiny.SOURCE}-after-{NIGHT}-2", 2, 0),
    ]
    assert sorted(found) == sorted(row["folder"] for row in rows)
    assert adapt("frozen", *protocol, "TTA.CURVE_FROZEN", True) == found  # looking changes nothing
    for name in ("windows", "frozen"):
        assert [point["step"] for point in read_results(tmp_path / name)[0]["curve"]] == [1, 2]


def test_later_rounds_and_the_clear_set_meet_the_adapted_model(adapt, tiny_config):
    found = adapt("out", "TTA.ROUNDS", 2, "TTA.CLEAR_SET", tiny.SOURCE)
    cfg = tiny_config(*LIGHT)
    detector, fog = tiny.online(cfg), tiny.batches(cfg)
    by_hand = {
        tiny.FOG: list(map(detector.step, fog)),
        f"{tiny.FOG}/round2": list(map(detector.step, fog)),
        f"{tiny.SOURCE}-after-{tiny.FOG}/round2": list(map(detector.predict, tiny.batches(cfg, tiny.SOURCE))),
    }
    for folder, batches in by_hand.items():
        scores = [score for batch in batches for image in batch for score in image.scores.tolist()]
        assert [box["score"] for box in found[f"cd_buffer_light/{folder}"]] == pytest.approx(scores, abs=1e-5)


def test_a_curve_scores_its_window_or_the_whole_stream(adapt, tmp_path, monkeypatch):
    """The detector is replaced by one that finds nothing at first, and every object after two steps."""
    records = {record["image_id"]: record for record in load_dataset(tiny.FOG).records}

    def predict(detector, inputs):
        found = []
        for entry in inputs:
            objects = objects_of(records[entry["image_id"]]) if detector.progress.batches >= 2 else []
            found.append(
                Instances(
                    (entry["height"], entry["width"]),
                    pred_boxes=Boxes(torch.tensor([box["bbox"] for box in objects])),
                    scores=torch.ones(len(objects)),
                    pred_classes=torch.tensor([box["category_id"] for box in objects]),
                )
            )
        return found

    def step(detector, inputs):
        found = predict(detector, inputs)
        detector.progress.batches += 1
        return found

    monkeypatch.setattr(OnlineDetector, "predict", predict)
    monkeypatch.setattr(OnlineDetector, "step", step)
    for frozen, expected in ((False, [0, 0, 100]), (True, [0, 100, 100])):
        adapt(str(frozen), "TTA.METHOD", "none", "TTA.CURVE_POINTS", 3, "TTA.CURVE_FROZEN", frozen)
        curve = read_results(tmp_path / str(frozen))[0]["curve"]
        assert [point["AP50"] for point in curve] == pytest.approx(expected)


def test_a_loss_without_a_gradient_is_no_update(adapt, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(METHOD_REGISTRY.get("tent"), "losses", lambda *_: {"constant": torch.tensor(1.0)})
    adapt("out", "TTA.METHOD", "tent")
    assert read_results(tmp_path / "out")[0]["updates"] == 0
    assert "tent made no update" in caplog.text
