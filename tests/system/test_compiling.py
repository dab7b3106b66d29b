"""A first solve, before any kernel is compiled, and the kernels' cache."""

import os
import subprocess
import sys
import time
from unittest import mock

import pytest

from sossdp_ray import first_run, solve, verify
from sossdp_ray.search.session import Session
from sossdp_ray.system import compiling, kernel_marker
from sossdp_ray.system.jit import Kernel
from tests import oracle
from tests.certificates import agree


@pytest.fixture
def cold(monkeypatch):
    monkeypatch.setattr(kernel_marker, "is_compiled", lambda: False)
    monkeypatch.setattr(kernel_marker, "compile_in_background", started := mock.Mock())
    return started


@pytest.mark.parametrize("seed", range(6))
def test_an_interpreted_solve_against_enumeration(cold, seed, tmp_path):
    case = oracle.random_case(seed, 9, 3, weighing="whole", must=seed % 2, cannot=seed % 3)
    with mock.patch.object(Kernel, "compiled", property(lambda kernel: pytest.fail("compiled"))):
        result = solve(case.points, case.k, **case.options, certificate=tmp_path / "proof")
    assert result.status == "optimal"
    oracle.check_result(result, case)
    agree(verify(tmp_path / "proof", case.points), result)
    cold.assert_called_once()


def test_the_stand_ins_do_about_as_well_as_the_kernels(cold, iris, monkeypatch):
    monkeypatch.setattr(first_run, "INTERPRETED_SECONDS", 1e9)
    result = solve(iris, 2)
    assert (result.status, result.nodes) == ("optimal", 1) and result.node_log[0].rounds < 8
    assert result.lower_bound <= 152.348 == pytest.approx(result.objective, rel=1e-5)


def test_a_longer_one_goes_on_with_kernels(cold, monkeypatch, tmp_path):
    monkeypatch.setattr(first_run, "INTERPRETED_SECONDS", 0.3)
    points = oracle.uniform(60, d=4)
    result = solve(points, 4, certificate=tmp_path / "proof")
    assert result.status == "optimal"
    agree(verify(tmp_path / "proof", points), result)


def test_a_time_limit_does_not_count_compiling():
    session = Session(time_limit=1000, began=time.monotonic() - 2000)
    assert session.stopped()
    with mock.patch.object(compiling, "seconds", return_value=session.compiled_before + 1500):
        assert not session.stopped()


CALLER = """
from callee import factor
from sossdp_ray.system import compiling
from sossdp_ray.system.jit import kernel

@kernel
def scaled(x):
    return x * factor()

print(scaled(7), compiling.seconds() > 0)
"""
CALLEE = "from sossdp_ray.system.jit import kernel\n@kernel\ndef factor():\n    return {}\n"


# It leaves room for a small index, but not for machine code.
FULL_DISK = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (3000, 3000)); "


@pytest.fixture
def run(tmp_path):
    """Call the kernels in a new process, and return the answer and whether it had to compile."""
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "home")

    def call(prefix=""):
        command = [sys.executable, "-B", "-c", f"{prefix}import caller"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    return call


@pytest.mark.slow
def test_the_cache_is_never_stale_and_never_ends_a_call(run, tmp_path):
    assert [run(), run()] == ["14 True", "14 False"]
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    assert run(FULL_DISK) == "21 True"
    assert run() == "21 True"
    kernels = list(tmp_path.glob("__pycache__/*.kernel"))
    assert len(kernels) == 2
    for path in kernels:
        path.write_bytes(b"damaged")
    assert [run(), run()] == ["21 True", "21 False"]


@pytest.mark.slow
def test_a_file_that_is_replaced_after_its_import_lends_its_name_to_no_code(run):
    upgrade = f"import callee; open('callee.py', 'w').write({CALLEE.format(5)!r}); "
    assert [run(upgrade), run()] == ["14 True", "35 True"]


@pytest.mark.slow
def test_kernels_are_read_from_a_folder_that_cannot_be_written(run, tmp_path):
    read_only = "import os; os.access = lambda path, mode: '__pycache__' not in str(path); "
    assert [run(), run(read_only)] == ["14 True", "14 False"]
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    assert [run(read_only), run(read_only)] == ["21 True", "21 False"]
    assert len(list(tmp_path.glob("home/**/*.kernel"))) == 2
