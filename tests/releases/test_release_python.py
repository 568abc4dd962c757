"""The same programs print the same under a release and under today's code."""

import ast
import json
import re
from pathlib import Path

import pytest

from .comparing import assert_kept
from .installing import TODAY

pytestmark = pytest.mark.slow

PROGRAMS = Path(__file__).parent / "programs"
# A stable module, the program that uses it, and the pages that document it.
MODULES = {
    "edgeopt": ("use_edgeopt.py", ["python.md"]),
    "edgeopt.estimators": ("use_estimators.py", ["python.md"]),
    "edgeopt.actors": ("use_actors.py", ["actors.md"]),
    "edgeopt.plugin": ("use_plugin.py", ["own-method.md", "own-objective.md"]),
}


def printed(install, folder, program, *arguments):
    folder.mkdir()
    lines = install.python(PROGRAMS / program, *arguments, cwd=folder).splitlines()
    by_label = dict(map(json.loads, lines))
    assert len(by_label) == len(lines) > 0
    return by_label


def syntax_nodes():
    return [node for program in PROGRAMS.glob("*.py") for node in ast.walk(ast.parse(program.read_text()))]


def test_each_side_imports_its_own_code_and_the_same_numpy(release, tmp_path):
    code = """
import edgeopt, edgeopt_deploy, firmware_sim, numpy
print(edgeopt.__file__, edgeopt_deploy.__file__, firmware_sim.__file__, numpy.__version__, sep="\\n")
"""
    (*old, old_numpy), (*new, new_numpy) = (
        side.python("-c", code, cwd=tmp_path).splitlines() for side in (release, TODAY)
    )
    assert all(Path(file).is_relative_to(release.scripts.parent) for file in old), old
    assert all(Path(file).resolve().is_relative_to(TODAY.source) for file in new), new
    assert old_numpy == new_numpy


@pytest.mark.parametrize("module", MODULES)
def test_a_program_prints_the_same(release, tmp_path, module):
    program, _ = MODULES[module]
    assert_kept(printed(release, tmp_path / "old", program), printed(TODAY, tmp_path / "new", program))


@pytest.mark.parametrize("module", MODULES)
def test_the_programs_use_every_exported_name(release, tmp_path, module):
    exported = release.python("-c", f"import {module}; print(*{module}.__all__)", cwd=tmp_path).split()
    used = set()
    for node in syntax_nodes():  # ruff refuses an import that is not used
        if isinstance(node, ast.ImportFrom) and node.module == module:
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == module:
            used.add(node.attr)
    assert exported
    assert set(exported) - used == set()


@pytest.mark.parametrize("module", MODULES)
def test_the_programs_use_every_documented_member(release, module):
    """The pages list members in their tables' first column."""
    text = "".join((release.source / "docs" / page).read_text() for page in MODULES[module][1])
    cells = " ".join(re.findall(r"^\|([^|]*)\|", text, re.MULTILINE))
    spans = " ".join(re.findall(r"`(?:await )?([\w.]+)(?:\(.*?\))?`", cells))
    documented = set(re.findall(r"\w+", spans))
    used = {getattr(node, field, None) for node in syntax_nodes() for field in ("id", "attr", "name", "arg")}
    assert documented
    assert documented - used == set()


@pytest.mark.timeout(330)  # some 320 runs on each side
def test_every_method_gives_the_same_iterates(release, tmp_path):
    listing = "from edgeopt.core.methods import METHODS; print(*METHODS)"
    methods = release.python("-c", listing, cwd=tmp_path).split()
    old = printed(release, tmp_path / "old", "run_methods.py", *methods)
    for method in methods:
        assert sum(label.startswith(f"{method}:") for label in old) >= 10, f"{method} refused most jobs"
    assert_kept(old, printed(TODAY, tmp_path / "new", "run_methods.py", *methods))
