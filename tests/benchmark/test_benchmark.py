"""The benchmark command, on a tiny detector."""

import csv
import gc
import json
import os
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path
from unittest.mock import Mock

import pytest
import yaml
from filelock import FileLock

import tiny
from cd_buffer_cli import main
from cd_buffer_d2.benchmark import identity, preparing, running, workers
from cd_buffer_d2.benchmark.cells import Cell
from cd_buffer_d2.benchmark.description import read_description
from cd_buffer_d2.benchmark.plan import Plan, plans_of
from cd_buffer_d2.config.loading import changed
from cd_buffer_d2.engine import tta_trainer as tta_trainer
from cd_buffer_d2.engine.hooks.checkpointing import RUN_STATE, STATE_FILE
from cd_buffer_d2.engine.tta_trainer import TTATrainer
from cd_buffer_d2.methods import source_statistics
from cd_buffer_d2.methods.step import OnlineDetector
from cd_buffer_d2.storage.results import read_results, write_results

FOG, NIGHT, HAZE = (f"scenes_val+limit=8+{weather}" for weather in ("fog=40", "night", "fog=60"))
SEARCH = {"condition": HAZE, "rates": ["1e-3", 0.01, 0.1], "methods": ["cd_buffer"]}
PLUGIN = """
import os, time
from pathlib import Path
from cd_buffer_d2 import METHOD_REGISTRY, Method

@METHOD_REGISTRY.register()
class Dying(Method):
    name = "dying"

    def wants_update(self):
        os._exit(9)

@METHOD_REGISTRY.register()
class Slow(Method):
    name = "slow"

    def wants_update(self):
        Path(self.cfg.OUTPUT_DIR, "stepping").write_text(str(os.getpid()))
        time.sleep(0.5)
        return False
"""
MODULE = """
import torch

class_names = ["car", "person"]

class OneBox(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3, 2, 1), torch.nn.BatchNorm2d(4))

    def forward(self, images):
        scores = self.stem(torch.stack(images)).mean((1, 2, 3)).sigmoid()
        box, label = torch.tensor([[8.0, 8, 40, 40]]), torch.tensor([0])
        return [{"boxes": box, "scores": score[None], "labels": label} for score in scores]

def build():
    return OneBox()
"""


class Benchmark:
    """A description on disk, beside its config."""

    def __init__(self, folder, name, entries):
        self.path, self.output = folder / f"{name}.yaml", folder / "out"
        self.reports = self.output / name
        usual = {"config": "tiny.yaml", "methods": ["none", "cd_buffer"], "conditions": {"fog": FOG}}
        if "detectors" in entries or "model" in entries:
            del usual["config"]
        self.path.write_text(yaml.safe_dump(usual | entries, sort_keys=False))
        self.arguments = ["benchmark", str(self.path), "--output", str(self.output)]

    def run(self, *flags):
        main([*self.arguments, *flags])

    def plan(self, *overrides):
        return Plan(read_description(self.path), self.output, overrides)

    def cell(self, method, condition="fog"):
        return self.plan().table()[method, condition][0]

    def table(self):
        return (self.reports / "tables.md").read_text()

    def values(self):
        with (self.reports / "tables.csv").open() as file:
            return {(line["table"], line["method"], line["column"]): line for line in csv.DictReader(file)}


@pytest.fixture
def describe(tmp_path, tiny_config):
    (tmp_path / "tiny.yaml").write_text(tiny_config("TTA.CURVE_POINTS", 0).dump())
    return lambda name="study", **entries: Benchmark(tmp_path, name, entries)


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *args, **options: calls.append(args) or original(*args, **options)
    )
    return calls


def finish(cell, ap50):
    row = {"method": cell.cfg.TTA.METHOD, "dataset": "fog", "round": 1, "AP50": ap50, "predict": "before"}
    write_results(cell.folder, [row | {"curve": [], "discrepancy": {}, "spec": FOG, "folder": "."}])
    cell.record(finished=True)


def test_cells_run_by_condition_and_only_once(describe, monkeypatch):
    built = calls_of(monkeypatch, TTATrainer, "__init__")
    sequence = {
        "target": [NIGHT, FOG],
        "overrides": {"TTA.ROUNDS": 2},
        "methods": ["cd_buffer"],
        "seeds": [0],
    }
    study = describe(seeds=[0, 3], conditions={"fog": FOG, "both": sequence})
    study.run()
    assert [(cfg.TTA.METHOD, cfg.SEED, cfg.DATASETS.TEST) for _, cfg in built] == [
        *((method, seed, (FOG,)) for method in ("none", "cd_buffer") for seed in (0, 3)),
        ("cd_buffer", 0, (NIGHT, FOG)),
    ]
    assert [row["round"] for row in study.cell("cd_buffer", "both").rows()] == [1, 1, 2, 2]
    assert "data:image/jpeg" in (study.reports / "report.html").read_text()

    # The same cell under other labels, with a default spelled out.
    other = describe(
        "other", methods={"Ours": {"TTA.METHOD": "cd_buffer", "TTA.LR": "1e-3"}}, conditions=[FOG]
    )
    monkeypatch.setattr("cd_buffer_d2.modeling.building.build_model", None)
    other.run()
    assert len(built) == 5
    assert f"{study.cell('cd_buffer').score():.1f}" in other.table()


def test_each_detector_has_its_tables_and_only_the_chosen_cells_run(describe, monkeypatch):
    built = calls_of(monkeypatch, TTATrainer, "__init__")
    study = describe(
        overrides={"MODEL.ROI_HEADS.SCORE_THRESH_TEST": 0.02},
        detectors={
            "lax": {"config": "tiny.yaml"},
            "strict": {"config": "tiny.yaml", "overrides": {"MODEL.ROI_HEADS.SCORE_THRESH_TEST": 1.0}},
        },
        methods=["none", "norm"],
        conditions={"fog": FOG, "night": NIGHT},
    )
    study.run("--only", "strict", "fog")
    study.run("--only", "none", "--only", "night")
    assert [
        (cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST, cfg.TTA.METHOD, *cfg.DATASETS.TEST) for _, cfg in built
    ] == [(1.0, "none", FOG), (1.0, "norm", FOG), (0.02, "none", NIGHT), (1.0, "none", NIGHT)]
    values = study.values()
    assert values["lax: Results", "norm", "fog"]["status"] == "not run"
    assert [values["strict: Gain", "norm", "fog"][key] for key in ("value", "low", "high")] == ["0.0"] * 3
    study.run("--report-only", "--reference", "norm")
    assert [method for table, method, _ in study.values() if table == "strict: Gain"] == ["none"]
    with pytest.raises(SystemExit, match=r"--only.*Did you mean strict"):
        study.run("--only", "strikt")


def test_a_row_may_be_for_some_detectors_only(describe, monkeypatch, tmp_path):
    built = calls_of(monkeypatch, TTATrainer, "__init__")
    study = describe(
        detectors={"one": {"config": "tiny.yaml"}, "two": {"config": "tiny.yaml"}},
        methods={"none": "none", "clahe": {"detectors": ["two"]}},
    )
    study.run("--only", "clahe")
    assert [cfg.TTA.METHOD for _, cfg in built] == ["clahe"]
    rows = {(table, method) for table, method, _ in study.values() if table.endswith("Results")}
    assert rows == {("one: Results", "none"), ("two: Results", "none"), ("two: Results", "clahe")}
    with pytest.raises(SystemExit, match="leaves no cell"):
        study.run("--only", "one", "clahe")
    study.run("--config-file", str(tmp_path / "tiny.yaml"), "--report-only")
    assert "clahe" not in study.table()


def test_a_plain_descriptions_cells_serve_a_named_detector(describe):
    named = describe("named", detectors={"tiny": {"config": "tiny.yaml"}})
    [plan] = plans_of(read_description(named.path), named.output)
    assert plan.described["cd_buffer", "fog"][0].folder == describe().cell("cd_buffer").folder


def test_flags_put_ones_own_detector_and_data_in_a_description(describe, tmp_path, tiny_config, capsys):
    main(["render", FOG, "--output", str(tmp_path / "my sets/fog")])
    study = describe(
        folders={"data": "absent/sets", "models": "absent/models"},
        detectors={"theirs": {"config": "$models/theirs.yaml"}},
        methods=["none", "norm"],
        conditions={"fog": "$data/fog+limit=4"},
    )
    own = ["--config-file", str(tmp_path / "tiny.yaml"), "--weights", tiny_config().MODEL.WEIGHTS]
    for flags, message in [
        ([], f"`models` is not at {tmp_path}/absent/models.*--folder models=DIR"),
        (own, "--folder data=DIR"),
        (["--folder", "dat=x"], "Did you mean data"),
        (["--folder", "sets"], "takes NAME=DIR"),
        (own[2:], "Add --config-file or --model"),
    ]:
        with pytest.raises(SystemExit, match=message):
            study.run(*flags)
    study.run(*own, "--folder", f"data={tmp_path}/my sets")
    printed = capsys.readouterr().out
    assert all(f"tiny.yaml: {title}" in printed for title in ("Results", "Gain", "Second halves"))


def test_a_model_stands_in_for_a_config_and_counts_by_its_content(describe, tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    (tmp_path / "moved.py").write_text(MODULE)
    entries = {"methods": ["none", "clahe"], "overrides": {"DATASETS.CLASS_MAP": [["*", "ignore"]]}}
    study = describe(model="module.py:build", **entries)
    study.run()
    assert ("Gain", "clahe", "fog") in study.values()
    describe("other", **entries).run("--model", f"{tmp_path}/moved.py:build")
    assert len(list(study.output.glob("cells/*"))) == 2
    (tmp_path / "module.py").write_text(MODULE.replace("40, 40", "50, 50"))
    assert not study.cell("none").finished


@pytest.mark.parametrize("detector", [{"config": "tiny.yaml"}, {"model": "module.py:build"}])
def test_no_model_outlives_its_cell(describe, tmp_path, monkeypatch, detector):
    (tmp_path / "module.py").write_text(MODULE)
    overrides = {"DATASETS.TRAIN": ["scenes_train+limit=4"], "DATASETS.CLASS_MAP": [["*", "ignore"]]}
    models, alive = [], []
    for module in (tta_trainer, preparing):

        def build(cfg, original=module.build_source_model):
            alive.append(sum(model() is not None for model in models))
            model = original(cfg)
            models.append(weakref.ref(model))
            return model

        monkeypatch.setattr(module, "build_source_model", build)
    gc.disable()  # so that no chance collection helps
    try:
        describe(methods=["cd_buffer_plus", "none"], overrides=overrides, **detector).run()
    finally:
        gc.enable()
    assert alive == [0] * 3


def test_one_pass_measures_the_statistics_of_every_method(describe, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    passes = calls_of(monkeypatch, source_statistics, "measure")
    describe(methods=["cd_buffer", "whw"]).run()
    [(*_, probes)] = passes
    assert len(probes) > 1


def test_a_cells_folder_follows_what_decides_its_score(describe, tmp_path):
    study, weights = describe(methods=["cd_buffer"]), tmp_path / "copy.pth"
    usual = study.cell("cd_buffer")

    def folder(*overrides):
        return study.plan(*overrides).described_cells()[0].folder

    weights.write_bytes(Path(usual.cfg.MODEL.WEIGHTS).read_bytes())
    assert (
        folder("MODEL.WEIGHTS", weights, "DATALOADER.NUM_WORKERS", "3", "TTA.SAVE_PERIOD", "1")
        == usual.folder
    )
    assert folder("TTA.CD_BUFFER.ALPHA", "0.5") != usual.folder
    weights.write_bytes(b"retrained")
    assert folder("MODEL.WEIGHTS", weights) != usual.folder


def test_without_a_source_set_the_statistics_file_decides_the_cell(describe, tmp_path):
    def folder(content, *overrides):
        (tmp_path / content).write_text(content)
        plan = describe(methods=["cd_buffer"]).plan("TTA.STATS", tmp_path / content, *overrides)
        return plan.described_cells()[0].folder

    assert folder("a") == folder("b")
    assert folder("a", "DATASETS.TRAIN", ()) != folder("b", "DATASETS.TRAIN", ())


def test_a_saved_state_counts_by_its_content(describe, tmp_path):
    cfg, state = describe().cell("cd_buffer").cfg, tmp_path / "state.safetensors"
    names = set()
    for content in ("one", "another"):
        state.write_text(content)
        names.add(identity.folder_name(changed(cfg, {"TTA.STATE": str(state)})))
    assert len(names) == 2


def test_jobs_spread_over_the_cards_and_a_dead_workers_card_is_used_again(tiny_config, monkeypatch, tmp_path):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
    pool, sent = workers.Workers(4), []

    def start():
        pipe = Mock(send=lambda cell: sent.append(cell.cfg.MODEL.DEVICE))
        pipe.recv.side_effect = EOFError if len(sent) == 1 else None  # the second worker dies
        pool.processes[pipe] = Mock()
        return pipe

    monkeypatch.setattr(pool, "_start", start)
    monkeypatch.setattr(workers, "wait", lambda pipes: pipes)
    devices = ["cuda"] * 8 + ["cpu", "cuda:2"]
    cfg = tiny_config("OUTPUT_DIR", tmp_path)
    list(pool.attempt_all([Cell("", changed(cfg, {"MODEL.DEVICE": device})) for device in devices]))
    assert sent == [*(f"cuda:{card}" for card in (0, 1, 2, 0, 0, 2, 0, 1)), "cpu", "cuda:2"]

    monkeypatch.setattr("torch.cuda.set_device", sent.append)
    monkeypatch.setattr(TTATrainer, "__init__", lambda *_: sent.append("built"))
    workers._WorkerTrainer(None, changed(cfg, {"MODEL.DEVICE": "cuda:1"}), True)
    assert sent[-2:] == ["cuda:1", "built"]


def test_labels_stay_as_typed_and_overrides_may_be_nested_or_empty(tmp_path):
    (tmp_path / "typed.yaml").write_text(
        "title:\nconfig: demo_fog\noverrides:\n  # TTA.ROUNDS: 2\n"
        "methods:\n  on: &nested {TTA: {METHOD: norm, NORM: {PRIOR: 8}}}\n"
        "  off: {<<: *nested, TTA.SHUFFLE: no}\n"
        "conditions: {18:30: a, 050: b, 1.1: c, 1.10: {target: d, methods: [off]}}\n"
    )
    description = read_description(tmp_path / "typed.yaml")
    nested = {"TTA.METHOD": "norm", "TTA.NORM.PRIOR": 8}
    assert (description.title, description.overrides) == ("typed", {})
    assert description.methods == {"on": nested, "off": nested | {"TTA.SHUFFLE": False}}
    assert [condition.label for condition in description.conditions] == ["18:30", "050", "1.1", "1.10"]
    assert description.conditions[-1].methods == ["off"]


def test_the_manuals_description_is_valid(tmp_path):
    text = (tiny.ROOT / "docs/benchmarks.md").read_text().partition("```yaml")[2].partition("```")[0]
    (tmp_path / "study.yaml").write_text(text)
    description = read_description(tmp_path / "study.yaml")
    assert [detector.key for detector in description.detectors.values()] == ["config", "model"]
    assert [condition.label for condition in description.conditions if condition.control] == ["day"]


def test_a_new_config_key_orphans_no_cell(describe, monkeypatch):
    cell = describe().cell("none")
    later = cell.cfg.clone()
    later.defrost()
    later.TTA.NEW_KEY = 7
    defaults = identity._default_settings() | {"TTA.NEW_KEY": 7}
    monkeypatch.setattr(identity, "_default_settings", lambda: defaults)
    assert identity.folder_name(later) == cell.folder.name


def test_editing_a_plugin_reruns_only_its_methods(describe, own_method):
    without = describe(methods=["none"]).cell("none").folder
    study = describe(
        methods={
            "none": None,
            "heavy": {"TTA.METHOD": "own", "TTA.OPTIONS.WEIGHT": 2},
            "own": {"TTA.PLUGINS": [own_method.name]},  # beside the description
        }
    )
    before = study.plan().described_cells()
    assert [cell.cfg.TTA.OPTIONS.get("WEIGHT") for cell in before] == [None, 2.0, 0.5]
    assert {cell.cfg.TTA.PLUGINS for cell in before} == {(str(own_method),)}
    assert len({cell.folder for cell in before}) == 3

    own_method.write_text(f"{own_method.read_text()}# edited")
    after = study.plan().described_cells()
    assert {cell.folder for cell in before} & {cell.folder for cell in after} == {without}


def test_a_plugin_that_the_config_lists_is_found_beside_the_description(describe, own_method, tiny_config):
    study = describe(methods=["own"])
    (study.path.parent / "tiny.yaml").write_text(tiny_config("TTA.PLUGINS", (own_method.name,)).dump())
    assert list(study.cell("own").cfg.TTA.PLUGINS) == [str(own_method)]


def test_a_row_waits_for_its_search_and_takes_the_best_rate(describe):
    study = describe(search=SEARCH)
    searched = study.plan().search_cells()
    finish(searched[0], 10.0)
    finish(searched[1], 30.0)
    assert study.plan().table()["cd_buffer", "fog"] == []
    finish(searched[2], 20.0)
    study.run()
    assert yaml.safe_load((study.cell("cd_buffer").folder / "config.yaml").read_text())["TTA"]["LR"] == 0.01
    assert "|cd_buffer|10.0|**30.0**|*20.0*|" in study.table().replace(" ", "")
    assert study.values()["Learning-rate search", "cd_buffer", "0.01"]["value"] == "30.0"


def test_a_failed_cell_is_reported_and_tried_again(describe, monkeypatch):
    study = describe(methods=["cd_buffer", "none"])
    with monkeypatch.context() as patch:
        patch.setattr(OnlineDetector, "_adapt", lambda *_: 1 / 0)
        with pytest.raises(SystemExit, match=r"cd_buffer \| fog \| seed 0: ZeroDivisionError"):
            study.run()
    assert study.cell("none").finished
    assert "failed" in study.table()
    assert "Traceback" in (study.cell("cd_buffer").folder / "log.txt").read_text()
    study.run()
    assert study.cell("cd_buffer").finished
    assert "failed" not in study.table()


def test_an_interrupted_cell_resumes(describe, monkeypatch):
    study, steps = describe(methods=["cd_buffer"]), calls_of(monkeypatch, OnlineDetector, "step")
    with monkeypatch.context() as patch:
        patch.setattr(TTATrainer, "_report", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(SystemExit, match="130"):
            study.run()
    study.run("--report-only")
    assert len(steps) == 1
    assert "not run" in study.table()
    study.run()
    assert len(steps) == 2
    assert read_results(study.cell("cd_buffer").folder)[0]["images"] == 8


def test_a_cell_that_another_process_runs_is_passed_over_and_awaited(describe, monkeypatch):
    study = describe(methods=["none"], conditions={"fog": FOG, "night": NIGHT})
    theirs, ours = study.plan().described_cells()
    lock = FileLock(theirs.folder / ".lock")

    def while_waiting(_seconds):
        assert ours.finished
        finish(theirs, 77.0)
        lock.release()

    lock.acquire()
    monkeypatch.setattr(running.time, "sleep", while_waiting)
    study.run()
    assert "77.0" in study.table()


def test_workers_outlive_a_cell_are_replaced_when_dead_and_stop_at_ctrl_c(describe, tmp_path):
    (tmp_path / "plugin.py").write_text(PLUGIN)
    study = describe(
        overrides={"TTA.PLUGINS": [str(tmp_path / "plugin.py")]},
        methods={
            "none": None,
            "dying": None,
            "slow": {"TTA.ROUNDS": 500},
            "slow too": {"TTA.METHOD": "slow", "TTA.ROUNDS": 501},
        },
    )
    # Not through a Plan: the plugin's methods must stay out of this process's registry.
    command = [
        sys.executable,
        "-c",
        "import cd_buffer_cli; cd_buffer_cli.main()",
        *study.arguments,
        "--jobs",
        "2",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        deadline = time.monotonic() + 600
        while len(marks := list(study.output.glob("cells/*/stepping"))) < 2 and time.monotonic() < deadline:
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        printed = process.communicate(timeout=60)[0]
    assert process.returncode == 130
    assert "none | fog | seed 0: AP50" in printed
    assert "dying | fog | seed 0: failed: Its process died with exit code 9" in printed
    assert "Traceback" not in printed
    assert len(marks) == 2
    for mark in marks:
        assert json.loads(mark.with_name("outcome.json").read_text())["error"] is None
        assert RUN_STATE.load(mark.with_name(STATE_FILE), "")[1]["next_step"] > 0
        with pytest.raises(ProcessLookupError):
            os.kill(int(mark.read_text()), 0)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"seed": [0]}, "Did you mean seeds"),
        ({"reference": "cd_bufer"}, "reference row.*Did you mean cd_buffer"),
        ({"seeds": [0, 0]}, "different whole numbers"),
        ({"methods": ["none", "cd_bufer"]}, "Did you mean cd_buffer"),
        ({"methods": []}, "methods is empty"),
        ({"methods": {"ours": {"TTA.LR": 0.1}}}, "Unknown method 'ours'"),
        ({"overrides": {"TTA.ROUND": 2}}, "Did you mean TTA.ROUNDS"),
        ({"overrides": {"TTA.ROUNDS": 0}}, "TTA.ROUNDS must be"),
        ({"overrides": {"TTA.CD_BUFFER.METRIC": "l3"}}, "METRIC value 'l3'"),
        ({"overrides": {"SEED": 2}}, "Use `seeds`"),
        ({"overrides": {"MODEL.WEIGHTS": "absent.pth"}}, "no file 'absent.pth'"),
        ({"conditions": {"fog": FOG, "typo": "scenes_vall"}}, "typo.*Did you mean scenes_val"),
        ({"conditions": {"fog": {"targets": FOG}}}, "Did you mean target"),
        ({"conditions": {"fog": {"target": FOG, "methods": ["non"]}}}, "Did you mean none"),
        ({"conditions": {"fog": {"target": FOG, "series": "fog"}}}, "both `series` and `severity`"),
        ({"conditions": {"fog": {"target": FOG, "control": "clear"}}}, "true or false"),
        ({"config": None}, "There is no detector"),
        ({"model": "a.pt", "config": "tiny.yaml"}, "both `config` and `model`"),
        ({"detectors": {"a": {"overrides": {}}}}, "'a' lacks `config` or `model`"),
        ({"detectors": {"a": {"config": "tiny.yaml"}}, "config": "tiny.yaml"}, "only inside each detector"),
        ({"methods": {"none": {"detectors": ["a"]}}}, "method 'none'.*detector label"),
        (
            {
                "detectors": {"a": {"config": "tiny.yaml"}, "b": {"config": "tiny.yaml"}},
                "methods": {"none": {"detectors": ["a"]}},
            },
            "no row runs on b",
        ),
        ({"search": SEARCH | {"condition": FOG}}, "Search on another condition"),
        ({"search": SEARCH | {"rates": ["fast"]}}, "must be a number"),
    ],
)
def test_a_mistake_is_refused_before_any_cell_runs(describe, entries, message):
    study = describe(**entries)
    with pytest.raises(SystemExit, match=message):
        study.run()
    assert not (study.output / "cells").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("conditions:\n  fog: a\n  fog: b\n", "line 3 repeats 'fog'"),
        ("a: [", "not valid YAML"),
        ("", "a mapping"),
        ("overrides: &a {TTA: *a}", "alias holds itself"),
        ("overrides: " + "{a: " * 5000 + "}" * 5000, "nested over"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)),
            "aliases",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_file_is_named(tmp_path, text, message):
    (tmp_path / "broken.yaml").write_text(text, encoding="utf-16")
    with pytest.raises(SystemExit, match=f"broken.yaml.*{message}"):
        main(["benchmark", str(tmp_path / "broken.yaml")])
