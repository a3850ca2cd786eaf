"""Methods from outside the package, and their options."""

import json

import pytest

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import METHOD_REGISTRY, UserError, load_config
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.storage.results import read_results


def test_an_option_reaches_the_method_and_the_saved_config(tiny_config, own_method, tmp_path):
    cfg = tiny_config("TTA.PLUGINS", [str(own_method)], "TTA.METHOD", "own")

    def first_loss(name, *overrides):
        main(tiny.command("adapt", cfg, tmp_path, *overrides, "OUTPUT_DIR", tmp_path / name))
        return json.loads((tmp_path / name / "metrics.json").read_text().splitlines()[0])["loss_background"]

    assert first_loss("heavy", "TTA.OPTIONS.WEIGHT", 2) == pytest.approx(4 * first_loss("usual"))
    assert [(row["method"], row["updates"]) for row in read_results(tmp_path / "heavy")] == [
        ("own", 3),
        ("none", 0),
    ]
    assert load_config(tmp_path / "heavy/config.yaml").TTA.OPTIONS == {"WEIGHT": 2.0}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("WIEGHT", 2, "Did you mean TTA.OPTIONS.WEIGHT"), ("WEIGHT", "heavy", "takes a value like 0.5")],
)
def test_a_wrong_option_is_refused(tiny_config, own_method, key, value, message):
    cfg = tiny_config("TTA.PLUGINS", [str(own_method)], "TTA.METHOD", "own", f"TTA.OPTIONS.{key}", value)
    with pytest.raises(UserError, match=message):
        resolved(cfg)


def test_a_default_for_no_key_is_explained(tiny_config, monkeypatch):
    monkeypatch.setattr(METHOD_REGISTRY.get("tent"), "defaults", {"WEIGHT": 0.5})
    with pytest.raises(UserError, match=r'TTA.WEIGHT.*"OPTIONS": {"WEIGHT": 0.5}'):
        resolved(tiny_config("TTA.METHOD", "tent"))


def test_a_file_loads_once_however_its_path_is_spelled(tiny_config, own_method, monkeypatch):
    monkeypatch.chdir(own_method.parent)
    cfg = tiny_config("TTA.PLUGINS", ["own.py", "./own.py", str(own_method)], "TTA.METHOD", "own")
    assert resolved(cfg).TTA.METHOD == "own"
