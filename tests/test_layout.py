"""The layout of the tests and of the package."""

import ast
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


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(file.read_bytes()) for file in (tiny.ROOT / "cd_buffer_d2").rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
