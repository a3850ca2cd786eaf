"""The front door: help, installation, and the demo."""

import hashlib
import re
import subprocess
import sys
import zipfile
from unittest.mock import Mock, call

import pytest

import cd_buffer_d2
import tiny
from cd_buffer_cli import install, main
from cd_buffer_cli.arguments import build_parser
from cd_buffer_cli.commands import COMMANDS
from cd_buffer_cli.configuring import config_from
from cd_buffer_d2 import UserError, load_config
from cd_buffer_d2.storage.results import read_results


def without_packages(script, *arguments):
    """-SE leaves out site-packages and PYTHONPATH, so PyTorch and Detectron2 are missing."""
    command = [sys.executable, "-SE", tiny.ROOT / "tools" / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_help_needs_no_library():
    done = without_packages("train_net.py", "--help")
    assert done.returncode == 0
    assert "--eval-only" in done.stdout


def test_every_argument_has_help():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [
        action.dest for parser in commands.values() for action in parser._actions if not action.help
    ] == []


def test_without_detectron2_it_says_what_to_run():
    done = without_packages("tta_net.py", "--config-file", "acdc_night")
    assert done.returncode == 1
    assert "cd-buffer install-detectron2" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_existing_detectron2_is_left_alone(monkeypatch, capsys):
    monkeypatch.setattr(install, "_pip", None)
    main(["install-detectron2"])
    assert "left as it is" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("zoo", "installs"), [("import os\nimport pkg_resources", True), ("import os", False)]
)
def test_an_earlier_installation_gets_what_its_model_zoo_lacks(tmp_path, monkeypatch, zoo, installs):
    (tmp_path / "model_zoo").mkdir()
    (tmp_path / "model_zoo/model_zoo.py").write_text(zoo)
    present = dict.fromkeys(("detectron2", "onnxruntime"), Mock(origin=tmp_path / "__init__.py"))
    monkeypatch.setattr(install, "find_spec", present.get)
    monkeypatch.setattr(install, "_pip", Mock())
    main(["install-detectron2"])
    assert install._pip.call_args_list == [call("install", install.SETUPTOOLS)] * installs


def test_importing_us_and_the_model_zoo_prints_nothing():
    code = "import cd_buffer_d2; from detectron2 import model_zoo as z; z.get_config_file('common/optim.py')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tiny.ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_adapt_names_its_tables_and_ends_on_the_methods(tiny_config, tmp_path, capsys):
    main(tiny.command("adapt", tiny_config(), tmp_path, "OUTPUT_DIR", tmp_path / "out", "--method", "norm"))
    printed = capsys.readouterr().out
    titles = [f"none (unadapted) on {tiny.FOG}", f"norm on {tiny.FOG}"]
    for table in ("Evaluation results for bbox", "Per-category"):
        assert re.findall(rf"(.*)\. {table}", printed) == titles
    assert re.findall("Scores of (.*)", (tmp_path / "out/log.txt").read_text()) == titles[::-1]


def test_only_python_files_of_a_wheel_with_the_right_hash_are_installed(tmp_path):
    wheel, site = tmp_path / "d2.whl", tmp_path / "site"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name in ("detectron2/__init__.py", "detectron2/_C.cpython.so", "tools/train_net.py"):
            archive.writestr(name, "")
    with pytest.raises(SystemExit, match="SHA-256"):
        install.unpack(wheel, site, "0" * 64)
    assert not site.exists()
    install.unpack(wheel, site, hashlib.sha256(wheel.read_bytes()).hexdigest())
    assert [file.name for file in site.rglob("*") if file.is_file()] == ["__init__.py"]


def test_config_mistakes_name_the_file_and_the_near_choice(tmp_path):
    with pytest.raises(UserError, match="Did you mean acdc_night"):
        load_config("acdc_nite")
    (tmp_path / "typo.yaml").write_text("TTA: {METHODE: norm}")
    with pytest.raises(UserError, match=r"typo\.yaml.*Did you mean TTA\.METHOD"):
        load_config(tmp_path / "typo.yaml")
    (tmp_path / "broken.yaml").write_text("TTA: {")
    with pytest.raises(UserError, match=r"broken\.yaml, line 1: not valid YAML"):
        load_config(tmp_path / "broken.yaml")


def test_the_demo_runs_from_any_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "output/demo").mkdir(parents=True)
    small = ["SOLVER.MAX_ITER", 2, "DATASETS.TRAIN", (tiny.SOURCE,), "DATASETS.TEST", (tiny.FOG,)]
    main(["demo", *map(str, [*tiny.SHRINK, *small])])
    assert [row["method"] for row in read_results("output/demo-2/cd_buffer")] == ["cd_buffer", "none"]
    assert [row["method"] for row in read_results("output/demo-2/auto")] == ["auto"]
    assert (tmp_path / "output/demo-2/before_after.jpg").stat().st_size > 0
    assert "synthetic" in capsys.readouterr().out


def parsed(line):
    return build_parser().parse_args(line.split())


def test_overrides_stand_anywhere_among_the_flags():
    args = parsed("predict SEED -1 --config-file c TTA.LR -1e-3 --input i OUTPUT_DIR -x --output o")
    assert (args.config_file, args.input, args.output) == ("c", "i", "o")
    assert args.opts == ["SEED", "-1", "TTA.LR", "-1e-3", "OUTPUT_DIR", "-x"]
    args = parsed("benchmark slim --set SEED -1 --jobs 2 --set TTA.LR 1")
    assert (args.jobs, args.opts) == (2, ["SEED", "-1", "TTA.LR", "1"])


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("adapt --config-file c SEED 1 --resmue", "unrecognized arguments: --resmue"),
        ("adapt --config-file c --model m", "not allowed with"),
        ("adapt SEED 1", "--config-file --model is required"),
        ("adapt --model m --classes car,,bus", "different names"),
        ("render kitti_val --output o SEED 1", "unrecognized arguments: SEED 1"),
    ],
)
def test_wrong_flags_are_named(capsys, line, complaint):
    with pytest.raises(SystemExit):
        parsed(line)
    assert complaint in capsys.readouterr().err


def test_the_first_releases_abbreviations_keep_their_meaning():
    args = parsed("predict --c c --i i --o=o --m 3 --me norm")
    assert (args.config_file, args.input, args.output, args.max_frames) == ("c", "i", "o", 3)
    assert args.method == "norm"
    args = parsed("adapt --c c --m 1 --d url")
    assert (args.machine_rank, args.dist_url) == (1, "url")
    assert parsed("speed --c c --m norm --m dua").method == ["norm", "dua"]


def test_flags_set_their_config_keys():
    line = "adapt --config-file demo_fog --weights 2024 --method norm --device cpu --classes car,人"
    cfg = config_from(parsed(line))
    assert (cfg.MODEL.WEIGHTS, cfg.TTA.METHOD, cfg.MODEL.DEVICE) == ("2024", "norm", "cpu")
    assert cfg.MODEL.CLASS_NAMES == ("car", "人")
    with pytest.raises(UserError, match=r"--method and TTA\.METHOD set the same"):
        config_from(parsed(f"{line} TTA.METHOD dua"))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_commands_example_parses(name):
    assert parsed(f"{name} {COMMANDS[name].EXAMPLE}").command == name


def test_help_lists_the_methods_and_version_is_the_packages(capsys):
    for flag in ("--help", "--version"):
        with pytest.raises(SystemExit):
            main([flag])
    *_, methods = capsys.readouterr().out.partition("methods:")
    *listed, _, version = methods.replace(",", "").split()
    assert listed == tiny.METHODS
    assert version == cd_buffer_d2.__version__
