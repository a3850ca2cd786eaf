"""The tests' own layout."""

import ast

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
