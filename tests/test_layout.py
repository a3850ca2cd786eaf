"""The layout of the tests and of the package."""

import ast
import re
import subprocess
import sys
from collections import Counter

import pytest

import tiny

TESTS = tiny.ROOT / "tests"


def imported_tests(source):
    """The test modules and conftest files that `source` imports, in any form."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names += [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
    parts = (part for name in names for part in name.split("."))
    return [part for part in parts if part.startswith("test_") or part == "conftest"]


@pytest.mark.parametrize(
    "line",
    ["import test_a", "from video.test_a import b", "from . import test_a", "def f(): import a.test_a"],
)
def test_such_an_import_is_seen(line):
    assert imported_tests(line) == ["test_a"]


def test_no_file_imports_a_test_file():
    found = {file: imported_tests(file.read_text(encoding="utf-8")) for file in TESTS.rglob("*.py")}
    assert {file: names for file, names in found.items() if names} == {}


def test_no_two_public_classes_or_aliases_share_a_name():
    trees = (ast.parse(file.read_bytes()) for file in (tiny.ROOT / "cd_buffer_d2").rglob("*.py"))
    nodes = [node for tree in trees for node in tree.body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    names.update(getattr(node.targets[0], "id", "") for node in nodes if isinstance(node, ast.Assign))
    assert [name for name, count in names.items() if count > 1 and re.match("[A-Z][a-z]", name)] == []


def test_the_import_registers_everything_and_loads_no_media_library():
    code = """
import sys, cd_buffer_d2
from detectron2.data import DatasetCatalog
from detectron2.modeling import META_ARCH_REGISTRY
from PIL import Image
assert "auto" in cd_buffer_d2.METHOD_REGISTRY and "CDBufferMeta" in META_ARCH_REGISTRY
assert "kitti_val" in DatasetCatalog
assert not {"av", "pillow_heif", "onnxruntime", "ultralytics"} & set(sys.modules) and "HEIF" not in Image.OPEN
"""
    subprocess.run([sys.executable, "-c", code], check=True)
