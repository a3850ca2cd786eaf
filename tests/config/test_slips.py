"""Configs that are mistyped or ask for the impossible: each works as it is meant, or gets one line."""

import cv2
import pytest
import torch
import yaml
from detectron2.config import CfgNode

import tiny
import zoo
from cd_buffer_cli import main
from cd_buffer_d2 import AdaptivePredictor, SourceTrainer, TTATrainer, UserError, learn, load_config
from cd_buffer_d2.config.bounds import check_device
from cd_buffer_d2.config.loading import ZOO, config_items, decisive_settings, default_config
from cd_buffer_d2.config.model import class_indices
from cd_buffer_d2.config.yaml_files import read_yaml
from cd_buffer_d2.data import load_dataset, parsing
from cd_buffer_d2.video import read_detections

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 26))
BASE = "VERSION: 2\nMODEL: {WEIGHTS: base.pth, CLASS_NAMES: [car], FPN: {NORM: GN}}\nTTA: {METHOD: norm}\n"


@pytest.fixture
def written(tmp_path):
    def write(text, name="own.yaml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    write(BASE, "base.yaml")
    return write


def refusal(call, *arguments, **settings):
    with pytest.raises(UserError) as caught:
        call(*arguments, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("read", [load_config, read_yaml, parsing.read_yaml])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("TTA:\n  METHOD: norm\nSEED: 1\nTTA:\n  LR: 0.1\n", "line 4 repeats 'TTA'"),
        ("TTA:\n  METHOD: norm\n  METHOD: tent\n", "line 3 repeats 'METHOD'"),
        ("a: " + "[" * 40 + "]" * 40, "nested over 32 levels"),
        ("a: " + "{a: " * 1000 + "}" * 1000, "nested over 32 levels"),
        ("a: &a [*a]", "an alias holds itself"),
        (LAUGHS.replace("x", "x" * 100), "aliases repeat over"),
        ("#" * (2**22 + 1), "larger than 4 MiB"),
        ("[a]: 1", "unhashable key"),
        ("a: 1\n b: 2", "line 2: not valid YAML"),
        ("a: \x01", "not valid YAML"),
    ],
    ids=lambda value: value[:20],
)
def test_every_reader_of_yaml_has_the_same_bounds(written, read, text, cause):
    message = refusal(read, written(text))
    assert "own.yaml" in message and cause in message


def test_aliases_merges_and_a_harmless_repeat_are_read_as_pyyaml_reads_them(written):
    text = "a: &a {x: 1, y: [2, 3.5]}\nb: {<<: *a, x: off}\nc: 7\nc: 7\nd:\n"
    assert read_yaml(written(text)) == yaml.safe_load(text)
    assert read_yaml(written("off: 1\nnames: [no, 010, 18:30]"), ["names"]) == {
        "off": 1,
        "names": ["no", "010", "18:30"],
    }


@pytest.mark.parametrize("name", ["retinanet_R_50_FPN_1x", "fast_rcnn_R_50_FPN_1x"])
def test_a_stock_config_is_read_as_detectron2_reads_it(name):
    path = ZOO / f"COCO-Detection/{name}.yaml"
    (stock := default_config()).merge_from_file(str(path))
    assert load_config(path) == stock


def test_bases_are_checked_too_and_come_to_an_end(written):
    written("SEED: 1\nSEED: 2", "twice.yaml")
    assert "twice.yaml: line 2 repeats" in refusal(load_config, written("_BASE_: twice.yaml"))
    written("_BASE_: ./own.yaml", "other.yaml")
    assert "_BASE_ leads round in a circle" in refusal(load_config, written("_BASE_: other.yaml"))
    for link in range(70):
        written(f"_BASE_: {link + 1}.yaml", f"{link}.yaml")
    assert "more than 64 files" in refusal(load_config, written("_BASE_: 0.yaml"))
    assert "gone.yaml" in refusal(load_config, written("_BASE_: gone.yaml"))
    assert "recursion" in refusal(load_config, written("from .own import model", "own.py"))


def test_an_empty_section_keeps_the_bases_keys_and_an_empty_value_is_empty(written):
    text = "_BASE_: base.yaml\nMODEL:\n  WEIGHTS:\n  CLASS_NAMES: null\n  FPN:\nTTA:\n  # METHOD: tent\n"
    cfg = load_config(written(text))
    assert (cfg.MODEL.WEIGHTS, cfg.MODEL.CLASS_NAMES) == ("", ())
    assert (cfg.MODEL.FPN.NORM, cfg.TTA.METHOD) == ("GN", "norm")
    cfg = load_config(written("TTA:\n  PLUGINS:\n  OPTIONS:\n  LR:\nSOLVER:\n  WEIGHT_DECAY_NORM:\n"))
    assert (cfg.TTA.PLUGINS, cfg.TTA.OPTIONS, cfg.TTA.LR) == ((), {}, None)
    assert cfg.SOLVER.WEIGHT_DECAY_NORM is None  # to Detectron2, "as the other weights"
    assert load_config(written(BASE), ["MODEL.WEIGHTS", None]).MODEL.WEIGHTS == ""


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no KEY: VALUE lines"),
        ("- TTA", "no KEY: VALUE lines"),
        ("TTA: tent", "TTA is a section of keys"),
        ("SEED:", "SEED takes a value like -1"),
        ("MODEL:\n  PIXEL_MEAN:", "MODEL.PIXEL_MEAN takes a value like [103.53"),
        ("TTA: {PLUGINS: own.py}", "TTA.PLUGINS takes a value like ('own.py',)"),
        ("TTA: {1: 2}", "Unknown config key 'TTA.1'"),
    ],
)
def test_a_value_without_a_meaning_is_named(written, text, cause):
    message = refusal(load_config, written(text))
    assert "own.yaml" in message and cause in message


def test_names_that_look_like_numbers_stay_names(written):
    cfg = load_config(written("MODEL: {CLASS_NAMES: [30, 010, 1.50, no]}\nDATASETS: {CLASS_MAP: [[1, 30]]}"))
    assert (cfg.MODEL.CLASS_NAMES, cfg.DATASETS.CLASS_MAP) == (("30", "010", "1.50", "no"), (["1", "30"],))
    assert decisive_settings(load_config(written(cfg.dump()))) == decisive_settings(cfg)
    cfg = load_config(written(BASE), ["MODEL.CLASS_NAMES", "[30, 50]", "DATASETS.TEST", "(2024,)"])
    assert (cfg.MODEL.CLASS_NAMES, cfg.DATASETS.TEST) == (("30", "50"), ("2024",))
    assert class_indices([0, 70], ["30", "50", "70"]) == [0, 2]


def test_predict_ends_with_classes_that_are_numbers(tiny_config, tmp_path):
    cfg = tiny_config()
    cfg.MODEL.CLASS_NAMES = [30, 50]
    assert AdaptivePredictor(cfg, method="none").class_names == ["30", "50"]
    cv2.imwrite(str(tmp_path / "signs.png"), zoo.frames()[0])
    files = ["--input", tmp_path / "signs.png", "--output", tmp_path / "out"]
    main(tiny.command("predict", cfg, tmp_path, *files, "--method", "none"))
    assert read_detections(tmp_path / "out/detections.json")["classes"] == ["30", "50"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["INPUT.LONGER_SIDE", 100_000],
        ["INPUT.MIN_SIZE_TEST", 100_000, "INPUT.MAX_SIZE_TEST", 100_000],
        ["INPUT.MIN_SIZE_TRAIN", (800, 100_000), "INPUT.MAX_SIZE_TRAIN", 100_000],
        ["INPUT.OBJECT_CROP.SIZE", (128, 100_000)],
        ["TTA.BATCH_SIZE", 100_000],
        ["SOLVER.IMS_PER_BATCH", 100_000],
        ["TTA.ROUNDS", 10**9],
        ["DATALOADER.NUM_WORKERS", 10_000],
        ["SEED", 2**64],
    ],
    ids=lambda overrides: overrides[0],
)
def test_a_size_that_no_machine_holds_is_refused_on_loading(written, overrides):
    message = refusal(load_config, written(BASE), overrides)
    assert message.startswith(overrides[0]) and "must be at most" in message


def test_large_sizes_that_people_use_are_taken(written):
    large = {"TTA.BATCH_SIZE": 512, "INPUT.LONGER_SIDE": 12_000, "INPUT.MAX_SIZE_TEST": 99_999}
    large |= {"INPUT.MIN_SIZE_TRAIN": (99_999,), "INPUT.MAX_SIZE_TRAIN": 1333}
    assert dict(config_items(load_config(written(BASE), tiny.pairs(large)))).items() >= large.items()


def test_sizes_are_bounded_by_every_way_in(tiny_config, tmp_path, capsys):
    cv2.imwrite(str(tmp_path / "frame.png"), zoo.frames()[0])
    files = ["--input", tmp_path, "--output", tmp_path / "out"]
    with pytest.raises(SystemExit, match=r"\(--imgsz\) must be at most 16,384; it is 100000"):
        main(tiny.command("predict", tiny_config(), tmp_path, *files, "--imgsz", 100_000))
    with pytest.raises(SystemExit):
        main(tiny.command("adapt", tiny_config(), tmp_path, "--num-gpus", 10_000))
    assert "at most 256 processes" in capsys.readouterr().err
    assert "at most 16,384" in refusal(AdaptivePredictor.from_module, zoo.Plain(), max_size=100_000)
    cfg = tiny_config("OUTPUT_DIR", tmp_path / "out")
    cfg.TTA.BATCH_SIZE = 100_000
    assert "TTA.BATCH_SIZE must be at most" in refusal(TTATrainer, cfg)
    assert "from 1 to 10000" in refusal(load_dataset, f"{tiny.FOG}+repeat=1000000000")


@pytest.mark.parametrize("device", ["mps", "meta", "cuda:99", "gpu"])
def test_a_device_that_cannot_be_used_is_named(tiny_config, tmp_path, device):
    cfg = tiny_config("MODEL.DEVICE", device, "OUTPUT_DIR", tmp_path / "out")
    cv2.imwrite(str(tmp_path / "frame.png"), zoo.frames()[0])
    for call in (AdaptivePredictor, TTATrainer, SourceTrainer):
        assert device in refusal(call, cfg)
    assert device in refusal(learn, cfg, tmp_path, tmp_path / "learnt")
    assert device in refusal(AdaptivePredictor.from_module, zoo.Plain(), overrides=["MODEL.DEVICE", device])
    files = ["--input", tmp_path, "--output", tmp_path / "out"]
    for name, flags in {"train": [], "adapt": [], "predict": files, "learn": files}.items():
        with pytest.raises(SystemExit, match=f"^error: MODEL.DEVICE.*{device}.*$"):
            main(tiny.command(name, cfg, tmp_path, *flags))


def test_a_gpus_number_must_be_one_of_the_machines(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("cuda", "cuda:1"):
        check_device(CfgNode({"MODEL": {"DEVICE": name}}))
    for name in ("cuda:2", "cuda:256"):
        assert "finds is cuda:1" in refusal(check_device, CfgNode({"MODEL": {"DEVICE": name}}))
