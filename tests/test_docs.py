"""The docs' examples run, and their tables agree with the code."""

import ast
import re
import shlex
import shutil

import pytest
from detectron2.config import get_cfg

import cd_buffer_d2
import tiny
from cd_buffer_cli import main
from cd_buffer_cli.arguments import build_parser
from cd_buffer_d2 import config
from cd_buffer_d2.config import loading
from cd_buffer_d2.storage.results import read_results

DOCS = tiny.ROOT / "docs"
PAGES = [tiny.ROOT / "README.md", tiny.ROOT / "datasets/README.md", *sorted(DOCS.glob("*.md"))]


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    """Two tests load the example method, each from its own copy of the file."""
    monkeypatch.setattr(cd_buffer_d2.METHOD_REGISTRY, "_obj_map", dict(cd_buffer_d2.METHOD_REGISTRY))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "(?:bash|sh)")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cd-buffer ")]


def test_the_examples_on_synthetic_data_run(tmp_path, monkeypatch):
    """As written, but on shrunk copies of the demo's configs."""
    shutil.copytree(DOCS / "examples", tmp_path / "docs/examples")
    small = ["SOLVER.MAX_ITER", 2, "DATASETS.TRAIN", (tiny.SOURCE,), "DATASETS.TEST", (tiny.FOG,)]
    for name in ("demo_src", "demo_fog"):
        (tmp_path / name).write_text(config.load_config(name, [*tiny.SHRINK, *small]).dump())
    monkeypatch.chdir(tmp_path)
    main(["train", "--config-file", "demo_src"])
    for page in ("files.md", "python.md"):
        for arguments in commands(DOCS / page):
            main(arguments)
        for code in blocks(DOCS / page, "python"):
            exec(code, {})
    assert (tmp_path / "clear.safetensors").exists() and tiny.detections_in("output/stock")
    assert read_results("output/mean_matching")[0]["updates"] == 3
    found = tiny.detections_in("output/mean_matching")
    assert found[f"mean_matching/{tiny.FOG}"] != found[f"none/{tiny.FOG}"]
    assert len((DOCS / "examples/mean_matching.py").read_text().splitlines()) < 40


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands(page):
        args = build_parser().parse_args(arguments)
        name = getattr(args, "config_file", None) or ""
        if name.islower() and not name.startswith("your"):
            config.load_config(name.removeprefix("configs/"), args.opts)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_config_key_is_documented_with_its_default():
    cfg = get_cfg()
    stock = dict(loading.config_items(cfg))
    config.add_cd_buffer_config(cfg)
    text = (DOCS / "config.md").read_text() + (DOCS / "baselines.md").read_text()
    documented = dict(re.findall(r"^\| `([A-Z_.]+)` \| `([^|`]+)` \|", text, re.MULTILINE))
    added = {key: value for key, value in loading.config_items(cfg) if key not in stock}
    assert {key: ast.literal_eval(documented[key]) for key in added} == added


def test_the_equation_table_names_real_functions():
    places = re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", (DOCS / "method.md").read_text())
    assert len(places) >= 10
    for file, names in places:
        source = (tiny.ROOT / "cd_buffer_d2" / file).read_text()
        assert all(re.search(rf"(def|class) {name}\b", source) for name in re.findall(r"\w+", names))


@pytest.mark.parametrize(
    "module", [cd_buffer_d2, cd_buffer_d2.statistics], ids=lambda module: module.__name__
)
def test_the_public_api_is_the_documented_list(module):
    row = re.search(rf"^\| `{module.__name__}` \|(.*)", (DOCS / "architecture.md").read_text(), re.MULTILINE)
    assert sorted(re.findall(r"\w+", row[1])) == sorted(module.__all__)


def test_imports_run_one_way():
    below = [
        {"errors"},
        {"openmp", "quiet_import", "interrupts", "boxes", "distributed", "libraries"},
        {"storage"},
        {"config", "process", "scene"},
        {"modeling", "data"},
        {"statistics", "video", "evaluation", "tracking"},
        {"methods"},
        {"pipeline"},
        {"prediction", "engine", "learning"},
        {"benchmark"},
    ]
    level = {part: index for index, parts in enumerate(below) for part in parts}
    package = tiny.ROOT / "cd_buffer_d2"
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        path = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(path):
                assert level[node.module.partition(".")[0]] < level[path[0]], f"{file} imports {node.module}"
