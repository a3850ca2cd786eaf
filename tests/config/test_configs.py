"""Every shipped config and description, shrunk, on generated datasets in the official layouts."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
import torchvision
from detectron2.modeling import build_model

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import load_config
from cd_buffer_d2.benchmark.description import read_description
from cd_buffer_d2.benchmark.plan import Plan
from cd_buffer_d2.benchmark.preparing import prepare
from cd_buffer_d2.config.loading import SHIPPED
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.configured import stream_mapper
from cd_buffer_d2.storage.results import read_results
from dataset_trees import write_official_datasets

CONFIGS = {path.stem: load_config(path) for path in sorted(SHIPPED.glob("*.yaml"))}
TARGETS = [name for name, cfg in CONFIGS.items() if cfg.MODEL.WEIGHTS.endswith("/model_final.pth")]
SOURCES = [name for name in CONFIGS if name not in TARGETS]
SMALL = {
    "MODEL.FPN.NORM": "",  # group norm needs 32 channels
    "INPUT.MIN_SIZE_TRAIN": (48,),
    "INPUT.MAX_SIZE_TRAIN": 128,
    "SOLVER.IMS_PER_BATCH": 2,
    "SOLVER.MAX_ITER": 1,
    "TTA.SOURCE_IMAGES": 2,
    "TTA.ROUNDS": 1,
    "TTA.CURVE_POINTS": 0,
}
SHRINK = [str(item) for item in (*tiny.SHRINK, *tiny.pairs(SMALL))]


@pytest.fixture(scope="module", autouse=True)
def _working_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DETECTRON2_DATASETS", str(write_official_datasets(folder / "datasets")))
        patch.chdir(folder)
        yield


def shortened(specs):
    """The synthetic scenes are not in the generated trees, and there are hundreds of them."""
    return [re.sub(r"^(scenes_val)(\+limit=\d+)?", r"\1+limit=4", spec) for spec in specs]


def run(command, name, *overrides):
    targets = str(shortened(CONFIGS[name].DATASETS.TEST))
    main([command, "--config-file", name, *SHRINK, "DATASETS.TEST", targets, *overrides])


@cache
def train(name):
    run("train", name, "MODEL.WEIGHTS", "")


@pytest.mark.parametrize("name", SOURCES)
def test_a_source_config_trains_and_scores(name):
    train(name)
    output = Path(CONFIGS[name].OUTPUT_DIR)
    assert (output / "model_final.pth").is_file()
    assert len(list(output.glob("inference/*/coco_instances_results.json"))) == len(
        CONFIGS[name].DATASETS.TEST
    )


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_config_adapts_what_its_source_config_wrote(name):
    cfg = CONFIGS[name]
    [source] = [
        other for other in SOURCES if f"{CONFIGS[other].OUTPUT_DIR}/model_final.pth" == cfg.MODEL.WEIGHTS
    ]
    train(source)
    run("adapt", name, "TTA.COMPARE", "False")
    rows = read_results(cfg.OUTPUT_DIR)
    assert [row["spec"] for row in rows if row["predict"] != "frozen"] == shortened(cfg.DATASETS.TEST)
    assert all(row["AP50"] is not None and not row["unreadable"] and not row["skipped"] for row in rows)
    assert rows[0]["updates"] > 0


def test_no_two_configs_write_to_one_folder():
    assert len({cfg.OUTPUT_DIR for cfg in CONFIGS.values()}) == len(CONFIGS)


def test_the_papers_detectors_start_from_torchvisions_second_weights():
    assert torchvision.models.ResNet50_Weights.IMAGENET1K_V2.url == CONFIGS["kitti_src"].MODEL.WEIGHTS


def test_no_file_sets_the_device():
    assert [path for path in SHIPPED.rglob("*.yaml") if "DEVICE" in path.read_text(encoding="utf-8")] == []


def test_swin_starts_from_a_classifier_checkpoint():
    cfg = load_config("kitti_swin_src", SHRINK)
    trunk = build_model(cfg).backbone.bottom_up.state_dict()
    # The classifier has one last norm and a head, where the backbone has a norm for each stage.
    classifier = {name: value for name, value in trunk.items() if not name.startswith("norm")}
    classifier |= {"norm.weight": trunk["norm3.weight"], "head.weight": torch.zeros(1000, 64)}
    torch.save({"model": classifier}, cfg.MODEL.WEIGHTS.partition("?")[0])
    run("train", "kitti_swin_src", "SOLVER.BASE_LR", "0", "OUTPUT_DIR", "imagenet")
    trained = torch.load("imagenet/model_final.pth")["model"]
    name = "layers.2.blocks.0.attn.qkv.weight"
    assert torch.equal(trained[f"backbone.bottom_up.{name}"], classifier[name])


# Those with `folders` bring detectors and data of their own; test_real_data.py covers them.
@pytest.mark.parametrize(
    "name",
    sorted(path.stem for path in SHIPPED.glob("benchmarks/*.yaml") if "folders:" not in path.read_text()),
)
def test_a_description_resolves_to_different_cells_that_can_start(name, tmp_path):
    description = read_description(name)
    one_seed = [replace(condition, seeds=condition.seeds[:1]) for condition in description.conditions]
    description, untrained = replace(description, conditions=one_seed), ["MODEL.WEIGHTS", "random"]
    cells = Plan(description, tmp_path, untrained).described
    for column in one_seed:
        assert len({cells[row, column.label][0].folder for row in column.methods}) == len(column.methods)
    shrunk = Plan(description, tmp_path, [*SHRINK, *untrained])
    prepare([*shrunk.search_cells(), *shrunk.described_cells()], tmp_path)


@pytest.mark.parametrize(
    "name", [name for name in TARGETS if re.match("kitti_(?!slim|r50)|acdc|foggy", name)]
)
def test_source_and_target_frames_reach_the_model_at_the_releases_size(name):
    cfg = CONFIGS[name]
    mapper, is_kitti = stream_mapper(cfg), name.startswith("kitti")
    for spec in (*cfg.DATASETS.TRAIN, *cfg.DATASETS.TEST):
        records = load_dataset(spec).records
        assert mapper(records[-1])["image"].shape == (3, 352, 1216 if is_kitti else 704)
        assert len(records) == (4 if spec.startswith("acdc") else 2)
        if is_kitti:  # cropped, and not scaled: the car's corner is at (100, 150) in a 1242x375 frame
            assert records[0]["annotations"][0]["bbox"][:2] == [87, 139]
