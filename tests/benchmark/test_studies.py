"""The manual's study, and the report of run folders."""

import ast
import csv
import json
import runpy
import shutil
from statistics import fmean

import pytest
import yaml

import cd_buffer_d2
import tiny
from cd_buffer_d2 import METHOD_REGISTRY, TTATrainer, UserError, write_report
from cd_buffer_d2.storage.results import read_results, write_results

EXAMPLE = tiny.ROOT / "docs/examples/study.py"
METHODS = ["none", "cd_buffer", "spread_buffer"]


@pytest.fixture(scope="module")
def study(tiny_config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "tiny.yaml").write_text(tiny_config().dump())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(METHOD_REGISTRY, "_obj_map", dict(METHOD_REGISTRY))
        patch.setattr("sys.argv", ["study.py", str(folder / "tiny.yaml"), str(folder)])
        runpy.run_path(str(EXAMPLE), run_name="__main__")
    return folder


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("cd_buffer_d2.benchmark.reporting.writing.plot_sections", lambda _: [])


def lines_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))


def values_in(report):
    return {(x["table"], x["method"], x["column"]): x for x in lines_of(report / "tables.csv")}


def test_the_example_imports_only_public_names():
    imports = [node for node in ast.walk(ast.parse(EXAMPLE.read_text())) if isinstance(node, ast.ImportFrom)]
    [ours] = [node for node in imports if node.module.startswith("cd_buffer")]
    assert ours.module == "cd_buffer_d2"
    assert {alias.name for alias in ours.names} <= set(cd_buffer_d2.__all__)


def test_its_discrepancy_evaluator_and_hook_are_used(study):
    own, usual = (lines_of(study / f"{name}-0/buffers.jsonl") for name in ("spread_buffer", "cd_buffer"))
    layer = next(iter(own[0]["layers"]))
    assert own[0]["layers"][layer]["discrepancy"] != usual[0]["layers"][layer]["discrepancy"]
    [row], [boxes] = (
        read_results(study / "spread_buffer-0"),
        tiny.detections_in(study / "spread_buffer-0").values(),
    )
    assert row["evaluator"] == {"boxes_per_image": len(boxes) / 12}
    off = [sum(layer["mask"].count(0) for layer in step["layers"].values()) for step in own]
    assert [line["channels_off"] for line in lines_of(study / "spread_buffer-0/metrics.json")] == off


def test_its_tables_average_the_seeds_by_class_and_name_the_departures(study):
    values = values_in(study / "report")
    rows = {method: [read_results(study / f"{method}-{seed}")[0] for seed in (0, 1)] for method in METHODS}
    for method in METHODS:
        for name in ("car", "pedestrian"):
            line, scores = (
                values[f"{tiny.FOG}, by class", method, name],
                [x["AP50_by_class"] for x in rows[method]],
            )
            assert (float(line["value"]), line["seeds"]) == (fmean(x[name] for x in scores), "2")
    gain = fmean(x["AP50"] for x in rows["none"]) - fmean(x["AP50"] for x in rows["cd_buffer"])
    assert float(values["Gain", "none", tiny.FOG]["value"]) == pytest.approx(gain)
    assert "in spread\\_buffer: its own discrepancy" in (study / "report/tables.tex").read_text()


def test_its_plots_are_files(study):
    pdfs = sorted((study / "report/plots").glob("*.pdf"))
    assert [pdf.name.split("-")[0] for pdf in pdfs] == ["adaptation", *["buffers"] * 4, "discrepancy"]
    assert all(pdf.read_bytes().startswith(b"%PDF") for pdf in pdfs)
    assert {line["method"] for line in lines_of(pdfs[0].with_suffix(".csv"))} == set(METHODS)
    assert {line["step"] for line in lines_of(pdfs[2].with_suffix(".csv"))} == {"1", "2", "3"}


def test_rows_take_labels_and_a_frozen_run_brings_its_unadapted_model(
    study, tiny_config, tmp_path, without_plots
):
    frozen = [
        "TTA.METHOD",
        "cd_buffer",
        "TTA.STATE",
        study / "cd_buffer-0/state.safetensors",
        "TTA.FROZEN",
        True,
    ]
    kept, unadapted = TTATrainer(tiny_config(*frozen, "OUTPUT_DIR", tmp_path / "frozen")).train()
    write_report({"kept": tmp_path / "frozen", "online": study.glob("cd_buffer-?")}, tmp_path / "report")
    values = values_in(tmp_path / "report")
    assert [method for table, method, _ in values if table == "Results"] == ["none", "kept", "online"]
    assert float(values["Gain", "kept", tiny.FOG]["value"]) == kept["AP50"] - unadapted["AP50"]
    assert ("Gain", "online", tiny.FOG) not in values  # its second seed has no partner


def test_runs_that_cannot_be_reported_are_refused(study, tmp_path):
    def copy(name, **settings):
        folder = shutil.copytree(study / "cd_buffer-1", tmp_path / name)
        content = yaml.safe_load((folder / "config.yaml").read_text())
        content["TTA"] |= settings
        (folder / "config.yaml").write_text(yaml.safe_dump(content))
        return folder

    usual, bare = study / "cd_buffer-0", copy("bare")
    write_results(bare, [row | {"AP50": None} for row in read_results(bare)])
    for runs, message in [
        ([], "no run to report"),
        (tmp_path, "has no results.json"),
        ([usual, copy("fast", LR=0.5)], "differ in TTA.LR"),
        ([usual, usual], "both cd_buffer with seed 0"),
        (copy("stopped", ROUNDS=2), "not finished"),
        (bare, "no labelled objects"),
    ]:
        with pytest.raises(UserError, match=message):
            write_report(runs, tmp_path / "report")
    with pytest.raises(UserError, match="Did you mean cd_buffer"):
        write_report(usual, tmp_path / "report", reference="cd_bufer")
    assert not (tmp_path / "report").exists()
