"""A first solve, before any kernel is compiled, and the kernels' cache."""

import os
import signal
import subprocess
import sys
from unittest import mock

import numpy as np
import psutil
import pytest

from sossdp_ray import solve, verify
from sossdp_ray.cli.generating import mixture
from sossdp_ray.system import kernel_sets
from sossdp_ray.system.jit import Kernel
from sossdp_ray.system.kernel_sets import Compiler, KernelSet
from tests import oracle


@pytest.fixture
def ready(monkeypatch):
    """The sets that count as compiled. The others seem to be on their way, in the order `asked`."""
    done = mock.Mock(sets=set(), asked=[], is_alive=True)
    monkeypatch.setattr(kernel_sets, "is_ready", lambda each: each in done.sets)
    monkeypatch.setattr(Compiler, "begin", lambda _, wanted: done.asked.extend(wanted))
    monkeypatch.setattr(Compiler, "_is_under_way", lambda _, each: done.is_alive)
    return done


def once_there_is_a_bound(action):
    return lambda progress: progress.lower_bound and action()


@pytest.mark.parametrize("k", [2, 5])
def test_with_no_kernel_there_is_a_good_clustering_and_a_spectral_bound(ready, k, tmp_path):
    points = np.random.default_rng(0).normal(size=(600, 4)) + np.arange(600)[:, None] % k * 4
    with mock.patch.object(Kernel, "compiled", property(lambda kernel: pytest.fail("compiled"))):
        result = solve(points, k, gap=1e-9, node_limit=1, certificate=tmp_path / "proof")
    planted = sum(points[c::k].var(axis=0).sum() * 600 / k for c in range(k))
    assert result.objective == pytest.approx(planted)
    assert result.method == "spectral" and 0.5 * planted < result.lower_bound < planted
    assert verify(tmp_path / "proof", points).gap == pytest.approx(result.gap, abs=1e-4)


def test_a_time_limit_ends_the_wait_for_kernels(ready):
    result = solve(oracle.uniform(30, d=2), 3, method="tree", time_limit=0.2)
    assert (result.status, result.nodes, len(result.labels)) == ("time_limit", 0, 30)


@pytest.mark.parametrize(
    ("points", "first"),
    [(mixture(5000, 5, 1, 0), KernelSet.COVER), (oracle.uniform(80, d=20), KernelSet.EIGENVECTORS)],
)
def test_the_likeliest_winner_is_compiled_first_and_joins_when_ready(ready, points, first):
    listener = once_there_is_a_bound(lambda: ready.sets.update(ready.asked[:3]))
    result = solve(points, 3, gap=0.002, progress=listener)
    assert ready.asked[0] == first
    assert result.status == "optimal"
    assert result.method == ("prices" if first is KernelSet.COVER else "tree")


@pytest.mark.parametrize("seed", range(4))
def test_constraints_that_need_the_kernels_wait_for_them(ready, seed):
    case = oracle.random_case(seed, 9, 3, weighing="whole", must=seed % 2, cannot=4)
    result = solve(
        case.points, case.k, **case.options, progress=lambda _: ready.sets.update(KernelSet)
    )
    assert result.status == "optimal"
    oracle.check_result(result, case)


def test_the_solve_compiles_for_itself_if_the_other_processes_fail(ready, iris):
    ready.is_alive = False
    assert solve(iris, 2).status == "optimal"


SOLVES_AFTER_SAMPLES = """
import gc, numpy
from sossdp_ray import solve
from sossdp_ray.kernel_samples import SAMPLES
from sossdp_ray.system.jit import Kernel

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) is Kernel]
    return {(each.__name__, str(types)) for each in kernels for types in each.compiled.signatures}

points = numpy.random.default_rng(1).normal(size=(4000, 5))
for names, rows, method in [
    (["cover", "smoothed_dual", "price_fit", "heuristic"], 4000, "prices"),
    (["eigenvectors", "sdp"], 150, "tree"),
]:
    for name in names:
        SAMPLES[name]()
    before = loaded()
    solve(points[:rows], 4, method=method, gap=0.01, node_limit=2)
    print(len(before) > 10, loaded() - before)
"""


@pytest.mark.slow
def test_the_samples_compile_all_that_a_plain_solve_calls():
    printed = subprocess.check_output([sys.executable, "-c", SOLVES_AFTER_SAMPLES], text=True)
    assert printed == "True set()\nTrue set()\n"


@pytest.mark.slow
def test_an_interrupt_ends_the_compiling(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "sossdp_ray", "compile"]
    with subprocess.Popen(
        command, env=os.environ | cache, stderr=subprocess.PIPE, text=True
    ) as run:
        assert run.stderr.readline() == f"compiling: 0 of {len(KernelSet)} sets are ready\n"
        children = psutil.Process(run.pid).children()
        run.send_signal(signal.SIGINT)
        assert run.wait() == 130
    assert children and not any(child.is_running() for child in children)


CALLER = """
from callee import factor
from sossdp_ray.system.jit import kernel

@kernel
def scaled(x):
    return x * factor()

print(scaled(7), bool(scaled.compiled.stats.cache_misses))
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
    assert len(kernels) == 1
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
    assert len(list(tmp_path.glob("home/**/*.kernel"))) == 1
