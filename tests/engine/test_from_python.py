"""Detectron2's own idioms, saved states, and a look inside the buffers."""

import json
import shutil

import pytest
import torch
from detectron2.data import DatasetCatalog, build_detection_test_loader, build_detection_train_loader
from detectron2.engine import HookBase
from detectron2.evaluation import COCOEvaluator, DatasetEvaluator, inference_on_dataset

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import (
    AdaptivePredictor,
    CDBuffer,
    FrameMapper,
    TTATrainer,
    UserError,
    build_adaptive_model,
    inspect_buffers,
    load_config,
)
from cd_buffer_d2.data import read_frame
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.storage.results import read_results


class Counter(DatasetEvaluator):
    def reset(self):
        self.images = self.boxes = 0

    def process(self, inputs, outputs):
        self.images += sum(entry["image"].shape[0] == 3 and "image_id" in entry for entry in inputs)
        self.boxes += sum(len(output["instances"]) for output in outputs)

    def evaluate(self):
        return {"count": {"images": self.images, "boxes": torch.tensor(self.boxes), "none": float("nan")}}


class Trainer(TTATrainer):
    @classmethod
    def build_evaluator(cls, cfg, dataset_name, output_folder=None):
        return [Counter(), COCOEvaluator(dataset_name, output_dir=output_folder)]


class Watcher(HookBase):
    def after_step(self):
        self.trainer.storage.put_scalar("mine", self.trainer.iter)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def run(tiny_config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    trainer = Trainer(tiny_config("OUTPUT_DIR", folder, "TTA.RECORD_BUFFERS", True))
    trainer.register_hooks([Watcher()])
    trainer.train()
    return folder


def test_own_evaluators_reach_the_results(run):
    for row in read_results(run):
        boxes = len(tiny.detections_in(run)[row["folder"]])
        assert row["evaluator"]["count"] == {"images": 12, "boxes": boxes, "none": None}
        assert row["evaluator"]["bbox"]["AP50"] == pytest.approx(row["AP50"])


def test_every_step_has_a_hooks_scalars_and_names_its_stream(run):
    found = [
        (line["mine"], line["method"], line["stream"], line["round"]) for line in lines(run / "metrics.json")
    ]
    assert found == [(step, "cd_buffer" if step < 3 else "none", tiny.FOG, 1) for step in range(6)]


@pytest.fixture(scope="module")
def adapted(tiny_config, tmp_path_factory):
    """The model after Detectron2's own loop, and that loop's folder and scores."""
    cfg, folder = tiny_config(), tmp_path_factory.mktemp("stock")
    model = build_adaptive_model(cfg)
    loader = build_detection_test_loader(cfg, tiny.FOG, mapper=FrameMapper(cfg, False), batch_size=4)
    return model, folder, inference_on_dataset(model, loader, COCOEvaluator(tiny.FOG, output_dir=str(folder)))


def test_the_module_gives_the_tools_score_in_the_stock_loop(run, adapted):
    model, folder, scores = adapted
    assert scores["bbox"]["AP50"] == pytest.approx(read_results(run)[0]["AP50"])
    ours, tools = tiny.detections_in(folder)["."], tiny.detections_in(run)[f"cd_buffer/{tiny.FOG}"]
    assert [box["score"] for box in ours] == pytest.approx([box["score"] for box in tools], abs=1e-5)
    assert not any(part.training for part in model.train().detector.modules())


def test_the_buffers_are_recorded_as_they_are_inspected(run, adapted, tiny_config):
    recorded, layers = lines(run / "buffers.jsonl"), inspect_buffers(adapted[0])
    assert [line["iteration"] for line in recorded] == [0, 1, 2]
    assert len(layers) == 21 and sum(layer["gate"] is not None for layer in layers.values()) == 6
    for name, layer in layers.items():
        for key, values in layer.items():
            expected = None if values is None else pytest.approx(values.tolist(), abs=1e-3)
            assert recorded[-1]["layers"][name][key] == expected
    with pytest.raises(UserError, match="norm has no buffers"):
        inspect_buffers(build_adaptive_model(tiny_config("TTA.METHOD", "norm")))


def test_a_run_leaves_a_state_that_goes_on_or_is_scored_frozen(run, tiny_config, tmp_path):
    cfg, state, key = tiny_config("TTA.COMPARE", False), run / "state.safetensors", f"cd_buffer/{tiny.FOG}"

    def adapt(name, *arguments):
        main(tiny.command("adapt", cfg, tmp_path, *arguments, "OUTPUT_DIR", tmp_path / name))
        return tiny.detections_in(tmp_path / name)

    assert adapt("on", "--state", state)[key] == adapt("twice", "TTA.ROUNDS", 2)[f"{key}/round2"]
    frozen = adapt("frozen", "--state", state, "--eval-only")[key]
    assert [(row["updates"], row["predict"]) for row in read_results(tmp_path / "frozen")] == [(0, "frozen")]
    predictor = AdaptivePredictor(cfg, source=tiny.SOURCE)
    predictor.load(state)
    predictor.freeze()
    scores = [
        score
        for found in predictor(list(map(read_frame, DatasetCatalog.get(tiny.FOG)[:4])))
        for score in found.scores.tolist()
    ]
    assert scores and scores == pytest.approx([box["score"] for box in frozen[: len(scores)]], abs=1e-4)
    with pytest.raises(SystemExit, match="would be overwritten"):
        adapt("on", "--overwrite", "--state", tmp_path / "on/state.safetensors")
    with pytest.raises(SystemExit, match=r"saved with other TTA\.METHOD"):
        adapt("other", "--state", state, "--method", "tent")


def test_the_mapper_trains_on_rendered_and_resized_records(tiny_config):
    spec = "scenes_train+limit=2+resize=128x48+fog=80"
    cfg = tiny_config("DATASETS.TRAIN", (spec,), "INPUT.MIN_SIZE_TRAIN", (96,), "INPUT.RANDOM_FLIP", "none")
    sample = next(iter(build_detection_train_loader(cfg, mapper=FrameMapper(cfg))))[0]
    record = next(each for each in DatasetCatalog.get(spec) if each["image_id"] == sample["image_id"])
    assert sample["image"].shape == (3, 96, 256)
    expected = 2 * torch.tensor([box["bbox"] for box in record["annotations"] if not box["iscrowd"]])
    torch.testing.assert_close(sample["instances"].gt_boxes.tensor, expected.float())


def test_the_import_registers_every_shipped_configs_datasets():
    for path in (tiny.ROOT / "configs").glob("*.yaml"):
        datasets = load_config(path).DATASETS
        assert {*datasets.TRAIN, *datasets.TEST} <= set(DatasetCatalog), path


def test_a_run_names_its_departures_from_the_paper(run):
    def departures(name, *overrides):
        return CDBuffer.departures(resolved(load_config(name, overrides)))

    assert departures("acdc_night") == []
    assert departures("acdc_night", "TTA.LR", 0.001, "TTA.CD_BUFFER.METRIC", "l2") == [
        "LR 0.001 (paper: 0.0001)",
        "METRIC l2 (paper: l1)",
    ]
    assert "a batch of one" in departures("acdc_night", "TTA.BATCH_SIZE", 1)[-1]
    adapted, unadapted = read_results(run)
    assert {"only spare channels are masked", "BATCH_SIZE 4 (paper: 16)"} < set(adapted["departures"])
    assert "departures" not in unadapted


def test_a_stock_evaluator_gets_the_models_class_order(tiny_config, tmp_path):
    swapped = ["MODEL.CLASS_NAMES", ("pedestrian", "car"), "TTA.METHOD", "none", "OUTPUT_DIR", tmp_path]
    (row,) = Trainer(tiny_config(*swapped)).train()
    assert row["AP50"] > 0 and row["evaluator"]["bbox"]["AP50"] == pytest.approx(row["AP50"])


def test_another_method_has_no_buffers_to_record(tiny_config, tmp_path):
    settings = [
        "TTA.METHOD",
        "norm",
        "TTA.RECORD_BUFFERS",
        True,
        "TTA.COMPARE",
        False,
        "OUTPUT_DIR",
        tmp_path,
    ]
    assert TTATrainer(tiny_config(*settings)).train()[0]["images"] == 12
    assert not (tmp_path / "buffers.jsonl").exists()


def test_a_resume_knows_its_state_by_content(run, tiny_config, tmp_path):
    state = shutil.copy(run / "state.safetensors", tmp_path / "start")
    cfg = tiny_config("TTA.STATE", state, "TTA.COMPARE", False, "OUTPUT_DIR", tmp_path / "out")
    TTATrainer(cfg).train()
    shutil.copy(tmp_path / "out/state.safetensors", state)
    with pytest.raises(UserError, match=r"had other TTA\.STATE"):
        TTATrainer(cfg, resume=True)
