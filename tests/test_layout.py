"""Each part imports only what the table in docs/architecture.md allows it."""

import ast
import re
from pathlib import Path

import pytest

import sossdp_ray

PACKAGE = Path(sossdp_ray.__file__).parent
BASE = {"system", "model"}
BOUNDS = BASE | {"heuristic", "sdp"}
SEARCHES = {"prices", "tree", "subsets", "line", "spectral", "heuristic"}
ALLOWED = {
    "system": set(),
    "model": {"system"},
    "heuristic": BASE,
    "sdp": BASE,
    "prices": BOUNDS,
    "tree": BOUNDS | {"prices"},
    "subsets": BOUNDS | {"prices"},
    "line": BOUNDS | {"prices"},
    "spectral": BOUNDS | {"prices"},
    "driver": BOUNDS | SEARCHES,
    "engine": BASE | {"driver", "ray", "__version__"},
    "proof": BASE | {"result"},
}
EDGES = {"cli", "files", "report", "sparse"}
NAME_THE_SEARCHES = {"searches.py"}


def imported(paths):
    """The parts of the package that these files import, and "ray" if they import that."""
    names = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names |= {f"{getattr(node, 'module', '')}.{a.name}".strip(".") for a in node.names}
    ours = {name.split(".")[1] for name in names if name.startswith("sossdp_ray.")}
    return ours | {"ray"} & {name.partition(".")[0] for name in names}


def test_every_folder_has_a_row():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == ALLOWED.keys() | EDGES


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_point_one_way(part):
    assert imported((PACKAGE / part).rglob("*.py")) - {part} <= ALLOWED[part]


def test_only_the_engine_imports_ray():
    assert "ray" not in imported(p for p in PACKAGE.rglob("*.py") if p.parent.name != "engine")
    assert "ray" in imported(PACKAGE.glob("engine/*.py"))


def test_the_driver_names_no_kind_of_search():
    others = (path for path in PACKAGE.glob("driver/*.py") if path.name not in NAME_THE_SEARCHES)
    assert imported(others) <= BASE | {"driver"}


def test_the_checker_shares_no_arithmetic_with_the_solver():
    checker = (path for path in PACKAGE.glob("proof/**/*.py") if path.name != "writing.py")
    assert imported(checker) == {"proof", "system"}


def test_every_public_name_loads():
    assert all(getattr(sossdp_ray, name).__name__ == name for name in sossdp_ray.__all__)


def test_no_private_part_of_ray_is_used():
    assert [
        path.name for path in PACKAGE.rglob("*.py") if re.search(r"ray\._[a-z]", path.read_text())
    ] == []
