"""Imports point up the list in docs/architecture.md only, and the tests mirror the folders."""

import ast

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.quick
LAYERS = ["xla", "linalg", "programs", "methods", "searches", "step", "verdict", "descent", "checkpoints", "fit"]
LAYERS += [
    "batch",
    "posing",
    "derivatives",
    "constrained",
    "solve",
    "interop",
    "problems",
    "readers",
    "experiments",
    "command",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up(layer):
    allowed = {"_checks", "_moved", "_pytrees", "_settings", *LAYERS[: LAYERS.index(layer) + 1]}
    for path in (ROOT / "jaxqn" / layer).rglob("*.py"):
        assert {name.split(".")[1] for name in imported(path) if name.startswith("jaxqn.")} <= allowed, path


def test_every_folder_is_listed_states_its_job_and_has_its_tests():
    packages = [path.parent.relative_to(ROOT / "jaxqn") for path in (ROOT / "jaxqn").glob("*/**/__init__.py")]
    assert {package.parts[0] for package in packages} == set(LAYERS)
    for package in packages:
        assert ast.get_docstring(ast.parse((ROOT / "jaxqn" / package / "__init__.py").read_text(encoding="utf-8")))
        assert list((ROOT / "tests" / package).glob("test_*.py")), package
