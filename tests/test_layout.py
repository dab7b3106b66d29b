"""Each part imports only what docs/architecture.md allows it."""

import ast
from pathlib import Path

import pytest

import sossdp_ray

PACKAGE = Path(sossdp_ray.__file__).parent
EDGES = {"api", "solving", "sweeping", "estimator", "files", "report", "cli"}
FORBIDDEN = {
    "bound": {"heuristic", "prices", "search", "engine", "proof", "ray", *EDGES},
    "heuristic": {"bound", "prices", "search", "engine", "proof", "ray", *EDGES},
    "prices": {"bound", "search", "engine", "proof", "ray", *EDGES},
    "search": {"engine", "proof", "ray", *EDGES},
    "engine": {"proof", *EDGES},
    "proof": {"bound", "heuristic", "prices", "search", "engine", "ray", *EDGES},
    "files": {"bound", "heuristic", "prices", "search", "engine", "ray"},
    "report": {"bound", "heuristic", "prices", "search", "engine", "ray"},
    "cli": {"ray"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                yield name.removeprefix("sossdp_ray.").partition(".")[0]


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_point_one_way(part):
    found = {name for path in (PACKAGE / part).glob("*.py") for name in imported(path)}
    assert found and not found & FORBIDDEN[part]


def test_every_public_name_loads():
    assert all(getattr(sossdp_ray, name).__name__ == name for name in sossdp_ray.__all__)
