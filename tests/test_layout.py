"""Each part imports only what the table in docs/architecture.md allows it."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sossdp_ray

PACKAGE = Path(sossdp_ray.__file__).parent
BASE = {"system", "problem", "search"}
BOUNDS = BASE | {"heuristics", "bounds.sdp"}
ALLOWED = {
    "system": set(),
    "problem": {"system"},
    "search": {"system", "problem"},
    "heuristics": BASE,
    "bounds.sdp": BASE,
    "bounds.prices": BOUNDS,
    "bounds.tree": BOUNDS,
    "bounds.subsets": BOUNDS,
    "bounds.line": BOUNDS,
    "bounds.types": BOUNDS | {"bounds.prices"},
    "bounds.lattice": BOUNDS | {"bounds.prices"},
    "bounds.medoids": BOUNDS,
    "bounds.anchors": BOUNDS,
    "bounds.enumeration": BOUNDS,
    "bounds.spectral": BOUNDS,
    "engine": BASE | {"ray", "__version__"},
    "certificate": {"system", "problem", "result"},
}
PART = r"sossdp_ray\.((bounds\.)?\w+)"
EDGES = {"cli", "compat", "estimators", "io", "report", "sparse", "streaming"}


def imported(paths):
    """The parts of the package that these files import, and "ray" if they import that."""
    names = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names |= {f"{getattr(node, 'module', '')}.{a.name}".strip(".") for a in node.names}
    ours = {found[1] for name in names if (found := re.match(PART, name))}
    return ours | {"ray"} & {name.partition(".")[0] for name in names}


def test_every_folder_has_a_row():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")} - {"bounds"}
    folders |= {f"bounds.{path.parent.name}" for path in PACKAGE.glob("bounds/*/__init__.py")}
    assert folders == ALLOWED.keys() | EDGES


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_point_one_way(part):
    assert imported((PACKAGE / part.replace(".", "/")).rglob("*.py")) - {part} <= ALLOWED[part]


def test_only_the_engine_imports_ray():
    assert "ray" not in imported(p for p in PACKAGE.rglob("*.py") if p.parent.name != "engine")
    assert "ray" in imported(PACKAGE.glob("engine/*.py"))


def test_no_search_or_heuristic_names_a_constraint():
    folders = ("search", "heuristics", "bounds", "engine")
    paths = [path for folder in folders for path in (PACKAGE / folder).rglob("*.py")]
    assert [path.name for path in paths if "problem.constraints" in path.read_text()] == []
    assert "problem.constraints" in (PACKAGE / "problem/problem.py").read_text()


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        graph[name] = {n.module for n in nodes}
        graph[name] |= {f"{n.module}.{alias.name}" for n in nodes for alias in n.names}
    assert len(list(TopologicalSorter(graph).static_order())) > 200


def test_the_checker_shares_no_arithmetic_with_the_solver():
    checker = (path for path in PACKAGE.glob("certificate/**/*.py") if path.name != "writing.py")
    assert imported(checker) == {"certificate", "system"}


def test_every_public_name_loads():
    assert all(getattr(sossdp_ray, name).__name__ == name for name in sossdp_ray.__all__)


def test_no_private_part_of_ray_is_used():
    assert [
        path.name for path in PACKAGE.rglob("*.py") if re.search(r"ray\._[a-z]", path.read_text())
    ] == []
