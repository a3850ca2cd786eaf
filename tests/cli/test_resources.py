"""What the command installs, which versions it takes, and what it says when memory or a name runs out."""

import re
import sys
from types import SimpleNamespace
from unittest.mock import Mock, call

import pytest
import torch

import tiny
from cd_buffer_cli import install, main
from cd_buffer_cli.commands.check_data import run as check_data
from cd_buffer_d2 import UserError, load_model_config
from cd_buffer_d2.libraries import OLDEST, optional_library
from cd_buffer_d2.storage.files import atomic_path, partial_files_of, write_text

SETUP = (tiny.ROOT / "setup.py").read_text()
REQUIRED = re.findall(r'^ +"(.+?)",', re.search(r"install_requires=\[(.+?)\],", SETUP, re.DOTALL)[1], re.M)


def test_every_requirement_has_a_floor_and_the_code_knows_the_optional_ones():
    assert "torch>=2.6" in REQUIRED and [each for each in REQUIRED if "=" not in each] == []
    floors = set(re.findall(r'"([\w-]+)>=([^"]+)"', SETUP))
    assert {each for each in floors if each[0] in OLDEST} == set(OLDEST.items())
    assert f"onnxruntime>={OLDEST['onnxruntime']}" == install.RUNTIME


@pytest.mark.parametrize("present", [True, False])
def test_any_build_of_onnx_runtime_is_left_alone(monkeypatch, present):
    assert [each for each in REQUIRED if each.startswith("onnxruntime")] == []
    monkeypatch.setattr(install, "_has", lambda name: present or name != "onnxruntime")
    monkeypatch.setattr(install, "_pip", Mock())
    main(["install-detectron2"])
    assert install._pip.call_args_list == ([] if present else [call("install", install.RUNTIME)])


def test_a_library_that_is_missing_or_too_old_is_named_with_the_version_needed(monkeypatch):
    for version in ("8.3.190", "8.10.0.dev0"):
        monkeypatch.setitem(sys.modules, "ultralytics", library := SimpleNamespace(__version__=version))
        assert optional_library("ultralytics", "a.pt") is library
    monkeypatch.setitem(sys.modules, "ultralytics", SimpleNamespace(__version__="8.3.40"))
    with pytest.raises(UserError, match=r"^a\.pt needs ultralytics 8\.3\.190 or later, not 8\.3\.40\. Run"):
        optional_library("ultralytics", "a.pt")
    monkeypatch.setitem(sys.modules, "ultralytics", None)
    with pytest.raises(UserError, match=r'pip install "ultralytics>=8\.3\.190"$'):
        optional_library("ultralytics", "a.pt")


@pytest.mark.parametrize(("library", "file"), [("ultralytics", "a.pt"), ("transformers", "config.json")])
def test_a_model_is_refused_by_its_librarys_version(tmp_path, monkeypatch, library, file):
    (tmp_path / file).touch()
    monkeypatch.setitem(sys.modules, library, SimpleNamespace(__version__="4.0"))
    with pytest.raises(UserError, match=f"needs {library} {OLDEST[library]} or later"):
        load_model_config(tmp_path if library == "transformers" else tmp_path / file)


@pytest.mark.parametrize("work", [lambda _: torch.empty(2**60, dtype=torch.uint8), lambda _: bytes(2**60)])
def test_an_allocation_that_fails_gets_one_line(monkeypatch, work):
    monkeypatch.setattr(check_data, "run", work)
    with pytest.raises(SystemExit, match=r"^error: There is not enough memory\. Lower TTA\.BATCH_SIZE"):
        main(["check-data", tiny.FOG])


def test_another_runtime_error_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(check_data, "run", lambda _: torch.ones(2) + torch.ones(3))
    with pytest.raises(RuntimeError, match="must match"):
        main(["check-data", tiny.FOG])


@pytest.mark.parametrize("name", ["x" * 251 + ".mp4", "霧" * 83 + ".mp4", "a." + "b" * 253, "[a].mp4"])
def test_a_name_of_any_lawful_length_is_written(tmp_path, name):
    write_text(tmp_path / name, "kept")
    with atomic_path(tmp_path / name) as scratch:
        scratch.write_text("new")
        assert scratch.suffix == (tmp_path / name).suffix[:16]  # encoders choose the format by it
        assert partial_files_of(tmp_path / name) == [scratch]
        assert partial_files_of(tmp_path / f"y{name[1:]}") == []
        assert (tmp_path / name).read_text() == "kept"
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "new")]
