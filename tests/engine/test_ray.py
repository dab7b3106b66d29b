"""The Ray engine, on a private Ray."""

import contextlib
import ipaddress
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import psutil
import pytest
import ray
import ray.data
import requests
from ray import cloudpickle
from ray.util import state as ray_state

from sossdp_ray import ExactKMeans, solve, solve_dataset, solve_medoids, sweep, verify
from sossdp_ray.bounds.tree.branching import Branchings
from sossdp_ray.bounds.tree.task import NodeTask
from sossdp_ray.cli.generating import mixture
from sossdp_ray.engine import actors, choice, local, on_ray, pool
from sossdp_ray.engine.host import Host, end_descendants
from sossdp_ray.engine.inbox import Inbox
from sossdp_ray.engine.passes import Pass, answers
from sossdp_ray.engine.ray_data import DataRunner
from sossdp_ray.heuristics.hints import CentresHint
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import Candidate, Common, Finished, Proved, Task
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.streaming.parameters import params as stream_params
from sossdp_ray.system import machine
from tests import oracle
from tests.bounds.prices.test_prices import BLOBS, in_short_tasks, two_rings
from tests.certificates import agree
from tests.constraints.test_checker import branched
from tests.objectives.cases import random_case as pair_case
from tests.objectives.test_medoids import HARD
from tests.objectives.test_medoids import optimum as medoid_optimum
from tests.private_ray import running_ray
from tests.streaming import folders
from tests.waiting import free_port, wait_for

pytestmark = pytest.mark.slow

TREE = {"points": oracle.uniform(36), "k": 3, "cuts": False}


@pytest.fixture
def engines(monkeypatch):
    """The Ray engines that solves make, for a test to reach into."""
    made, begin = [], on_ray.RayEngine.__init__
    monkeypatch.setattr(
        on_ray.RayEngine,
        "__init__",
        lambda self, *a, **k: (begin(self, *a, **k), made.append(self))[0],
    )
    monkeypatch.setattr("sossdp_ray.api.PROGRESS_SECONDS", 0)
    return made


@pytest.fixture(scope="module")
def best():
    return solve(TREE["points"], 3, engine="local").objective


def hear(engine, kind):
    return wait_for(lambda: isinstance(message := engine.poll(0.1), kind) and message)


class TestOnARunningRay:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def running():
        with running_ray(2):
            yield

    def test_general_constraints_and_their_warm_starts_travel(self, tmp_path):
        case = branched()
        options = {"method": "types", "gap": 1e-3, "certificate": tmp_path / "proof"}
        result = solve(case.points, case.k, **case.options, **options, engine="ray")
        assert result.status == "optimal" and result.nodes > 2
        assert result.lower_bound <= case.optimum() == pytest.approx(result.objective, rel=1e-3)
        agree(verify(tmp_path / "proof", case.points), result)

    def test_a_dataset_is_dealt_into_shards_however_it_is_cut(self, tmp_path, monkeypatch):
        monkeypatch.setattr(stream_params, "shard_rows", 500)
        monkeypatch.setattr(stream_params, "shard_rows_per_cluster", 1)
        points = folders.blobs(1500, 4)
        table = folders.table_of(points)
        dataset = ray.data.from_arrow([table[:100], table[:0], table[100:]])
        result = solve_dataset(dataset, 3, gap=0.02, certificate=tmp_path / "proof")
        assert (result.status, [node.size for node in result.node_log]) == ("optimal", [500] * 3)
        assert result.objective == pytest.approx(folders.cost(points, result.centers))
        assert result.lower_bound <= solve(points, 3, engine="local").objective
        assert not dataset.context.execution_options.preserve_order
        agree(verify(tmp_path / "proof", folders.written(tmp_path / "rows", table)), result)

    def test_a_pass_outlives_a_worker_on_each_side_of_its_shuffle(self, tmp_path):
        def die_once(name):
            if not (tmp_path / name).exists():
                (tmp_path / name).touch()
                os._exit(1)

        def of_piece(piece):
            die_once("before")
            return {0: piece, 1: -piece}

        def of_group(group, parts):
            die_once("after")
            return group, sorted(parts)

        work = Pass("mortal", [1, 2, 3], of_piece, [0, 1], of_group)
        found = [answer for come in answers(DataRunner(2), work, 2) for answer in come]
        assert sorted(found) == [(0, [1, 2, 3]), (1, [-3, -2, -1])]

    @pytest.mark.parametrize("kind", ["normalized", "rbf"])
    def test_pair_costs_travel(self, kind, tmp_path):
        case = pair_case(1, kind, "links", n=9, k=3)
        result = case.solve(cuts=False, engine="ray", certificate=tmp_path / "proof")
        assert result.status == "optimal" and result.node_log[0].worker.startswith("worker-")
        assert result.lower_bound <= case.optimum() == pytest.approx(result.objective, rel=1e-4)
        agree(verify(tmp_path / "proof", case.data), result)

    def test_a_tree_of_medoids_travels(self, tmp_path):
        result = solve_medoids(HARD, 4, "precomputed", engine="ray", certificate=tmp_path / "proof")
        assert result.status == "optimal" and result.node_log[-1].worker.startswith("worker-")
        assert result.lower_bound <= medoid_optimum(HARD, 4) == pytest.approx(result.objective)
        agree(verify(tmp_path / "proof", HARD), result)

    def test_groups_are_solved_on_ray(self, cli, tmp_path, iris):
        np.savetxt(tmp_path / "data", np.column_stack([iris, np.arange(150) // 50]), "%g")
        options = ["-k", 2, "--group-by", 5, "--engine", "ray", "--json"]
        groups = json.loads(cli("solve", tmp_path / "data", *options)[1])["groups"]
        alone = [solve(rows, 2, engine="local").objective for rows in np.split(iris, 3)]
        assert [group["objective"] for group in groups] == pytest.approx(alone, rel=1e-4)

    @pytest.mark.parametrize("workers", [1, 2])
    def test_a_tree_gives_what_it_gives_in_process(self, best, workers, tmp_path):
        result = solve(**TREE, engine="ray", workers=workers, certificate=tmp_path / "proof")
        assert result.status == "optimal" and result.nodes > 20
        assert result.objective == pytest.approx(best, rel=1e-4)
        assert {record.worker for record in result.node_log} <= {
            f"worker-{n + 1}@127.0.0.1" for n in range(workers)
        }
        agree(verify(tmp_path / "proof", TREE["points"]), result)
        assert ray.is_initialized()
        wait_for(lambda: ray.available_resources().get("CPU") == 2)

    @pytest.mark.parametrize("seed", range(3))
    def test_weights_and_constraints_against_enumeration(self, seed):
        case = oracle.random_case(seed, 9, 3, weighing="whole", must=1, cannot=6 * seed)
        result = solve(case.points, case.k, **case.options, engine="ray")
        assert result.status in ("optimal", "infeasible")
        oracle.check_result(result, case)

    def test_the_first_clustering_of_large_data_is_a_task(self, monkeypatch):
        points, options = mixture(3000, 5, 1.0, 1), {"node_limit": 0, "initial_labels": [0] * 3000}
        here = solve(points, 5, **options, engine="local")
        monkeypatch.setattr(driver_params, "remote_opening_work", 0)
        monkeypatch.setattr("sossdp_ray.heuristics.opening.first_clustering", None)  # not in actors
        assert np.array_equal(solve(points, 5, **options, engine="ray").labels, here.labels)

    def test_subsets_begun_in_process_end_on_ray(self, tmp_path):
        points, options = (
            mixture(4000, 3, 0.5, 1),
            {
                "gap": 0.01,
                "method": "subsets",
                "checkpoint": tmp_path,
                "certificate": tmp_path / "proof",
            },
        )
        solve(points, 3, **options, engine="local", node_limit=3)
        result = solve(points, 3, **options, engine="ray")
        assert (result.status, result.method) == ("optimal", "subsets")
        assert [record.worker == "local" for record in result.node_log[2:4]] == [True, False]
        agree(verify(tmp_path / "proof", points), result)

    def test_a_cover_begun_in_process_ends_on_ray(self, tmp_path):
        options = {"method": "prices", "checkpoint": tmp_path, "certificate": tmp_path / "proof"}
        with in_short_tasks():
            solve(BLOBS, 3, **options, engine="local", node_limit=1)
        result = solve(BLOBS, 3, **options, engine="ray")
        assert result.node_log[1].kind == "cell" and result.node_log[1].worker != "local"
        assert result.status == "optimal"
        agree(verify(tmp_path / "proof", BLOBS), result)

    @pytest.mark.parametrize(
        ("points", "method"), [(two_rings(1), "prices"), (two_rings(0)[:, :1], "line")]
    )
    def test_the_other_searches_against_enumeration(self, points, method, tmp_path):
        result = solve(points, 5, method=method, engine="ray", certificate=tmp_path / "proof")
        assert result.status == "optimal" and result.node_log[-1].worker != "local"
        oracle.check_result(result, oracle.Case(points, 5, np.ones(8), [], []))
        agree(verify(tmp_path / "proof", points), result)

    def test_a_paused_root_goes_on_from_the_object_store(self, iris):
        with in_short_tasks():
            on_ray, here = (solve(iris, 4, method="tree", engine=e) for e in ("ray", "local"))
        assert on_ray.status == "optimal"
        assert 2 < on_ray.node_log[0].rounds < 2 * here.node_log[0].rounds

    def test_a_race_gives_what_it_gives_in_process(self, tmp_path):
        points = oracle.uniform(1000, d=4)
        result = solve(points, 4, gap=0.02, engine="ray", certificate=tmp_path / "proof")
        assert result.status == "optimal"
        assert result.lower_bound <= solve(points, 4, gap=0.02, engine="local").objective
        agree(verify(tmp_path / "proof", points), result)

    def test_actors_for_large_data_start_before_its_first_task(self):
        instance = Instance(oracle.uniform(5000), np.ones(5000), NO_PAIRS, 3)
        common = Common(instance, 1e-3, "admm", True, 0, False)
        for expected, count in ((25, 2), (0, 0)):
            with contextlib.closing(on_ray.RayEngine(common, None, False)) as engine:
                engine.prepare(expected)
                assert len(engine.pool.workers) == count

    def test_a_sweep(self, iris):
        assert [r.objective for r in sweep(iris, [2, 3, 4], engine="ray")] == pytest.approx(
            [152.348, 78.8514, 57.2285], rel=1e-5
        )

    def test_killed_actors_and_lost_objects_cost_only_time(self, best, engines):
        done = set()

        def sabotage(progress):
            engine = engines[0]
            busy = [call.worker for call in engine._calls]
            if progress.nodes > 3 * len(done) and len(done) < 2 and busy and busy[0] not in done:
                done.add(busy[0])
                ray.kill(busy[0].actor)
                ray.kill(engine._heuristic, no_restart=False)
            for entry in engine._warm_starts._entries.values() if progress.nodes % 3 == 0 else []:
                entry.item = failed

        failed = ray.remote(num_cpus=0)(lambda: 1 / 0).remote()
        result = solve(**TREE, engine="ray", progress=sabotage)
        assert (result.status, len(done)) == ("optimal", 2)
        assert result.lower_bound <= best == pytest.approx(result.objective, rel=1e-4)
        assert (np.diff([row.lower_bound for row in result.history]) >= 0).all()

    def test_inside_a_node(self, iris):
        """A node hears of a better upper bound and hands on its cuts. The heuristic restarts."""
        common = Common(
            Instance(iris.copy(), np.ones(150), NO_PAIRS, 3), 1e-4, "admm", True, 0, False
        )
        labels, root = np.arange(150) // 50, Branchings(NO_PAIRS, np.empty(0, bool))
        with contextlib.closing(on_ray.RayEngine(common, 1, False)) as engine:

            def submit(task):
                while not engine.has_room(1, 150):
                    engine.poll(0.1)
                engine.submit(task, 79.5, True)

            submit(NodeTask(id=0, work=99, node=0, path=root, size=150, labels=labels))
            stalled = hear(engine, Finished)
            assert stalled.outcome.pair and stalled.warm_start is None
            assert len(ray.get(engine._warm_starts._entries[0].item).warm_start.cuts) > 100

            submit(NodeTask(id=1, work=99, node=0, path=root, size=150, labels=labels))
            engine.announce(78.0)
            pruned = hear(engine, Finished)
            assert pruned.outcome.pair is None and pruned.proved.bound >= 78.0

            ray.kill(engine._heuristic, no_restart=False)
            hint = CentresHint(0, centres=iris[[0, 60, 120]])
            found = wait_for(
                lambda: engine.refine(hint) or (isinstance(m := engine.poll(0.5), Candidate) and m)
            )
            assert found.cost == pytest.approx(78.8514, rel=1e-5)
            wait_for(
                lambda: ray_state.list_tasks(
                    ray.get_runtime_context().gcs_address,
                    filters=[("name", "=", "node 0 (depth 0, size 150)")],
                )
            )

    def test_auto_stays_in_process_and_ray_client_is_named(self, iris):
        assert solve(iris, 2).node_log[0].worker == "local"
        with mock.patch("ray.util.client.ray.is_connected", return_value=True):
            assert ExactKMeans(2).fit(iris).status_ == "optimal"
            with pytest.raises(ValueError, match="Ray Client"):
                solve(iris, 2, engine="ray")

    def test_a_solve_inside_an_actor_that_holds_every_core(self, iris):
        @ray.remote(num_cpus=2)
        class Holder:
            def solve(self, engine):
                return solve(iris, 2, engine=engine).node_log[0].worker

        holder = Holder.remote()
        workers = [ray.get(holder.solve.remote(engine)) for engine in ("auto", "ray")]
        ray.kill(holder)
        assert workers == ["local", "worker-1@127.0.0.1"]

    def test_short_tasks_share_a_call_and_a_lone_one_borrows_cores(self):
        @dataclass(frozen=True, kw_only=True)
        class Probe(Task):
            name = "probe"

            def run(self, context, warm_start):
                yield Finished(Proved(self.id), context.threads)

        common = Common(Instance(np.eye(3), np.ones(3), NO_PAIRS, 2), 1e-3, "admm", True, 0, False)
        with (
            contextlib.closing(on_ray.RayEngine(common, None, False)) as engine,
            mock.patch.object(actors, "pickle", cloudpickle),
        ):
            wait_for(
                lambda: (engine.has_room(1, 1500), engine.poll(0.1), len(engine.pool._idle))[2] > 1
            )
            for is_alone, threads in ((True, 2), (False, 1)):
                assert engine.has_room(1, 1500)
                engine.submit(Probe(id=0, size=1500, work=1), 1, is_alone)
                assert hear(engine, Finished).outcome == threads
            for number in range(20):
                assert engine.has_room(1000, 10)
                engine.submit(Probe(id=number, size=10, work=0.025), 1, False)
            assert sorted(hear(engine, Finished).proved.task for _ in range(20)) == [*range(20)]

    def test_the_pool_asks_for_more_than_there_is_and_gives_it_back(self, monkeypatch):
        monkeypatch.setattr(pool, "IDLE_SECONDS", 0)
        monkeypatch.setattr(pool, "SURVEY_SECONDS", 0)
        started = pool.Pool(5, False, Inbox())
        started.resize(100, 50)
        assert len(started.workers) == 5
        from ray.autoscaler.v2.sdk import get_cluster_status

        def asked():
            demands = get_cluster_status(ray.get_runtime_context().gcs_address).resource_demands
            return sum(
                each.count
                for demand in demands.ray_task_actor_demand
                for each in demand.bundles_by_count
            )

        wait_for(lambda: asked() == 3)
        started.resize(0, 50)
        assert len(started.workers) == 1
        started.release(*started.workers)
        wait_for(lambda: asked() == 0)


def test_auto_moves_to_ray_when_threads_cannot_use_the_cores(best, monkeypatch):
    monkeypatch.setattr(local, "MAX_THREADS", 1)
    monkeypatch.setattr(machine, "cores", lambda: 2)
    monkeypatch.setattr(choice, "WORTH_RAY_SECONDS", 0)
    before = dict(os.environ)
    result = solve(**TREE)
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.node_log[0].worker == "local" != result.node_log[-1].worker
    assert not ray.is_initialized()
    assert dict(os.environ) == before


def is_loopback(address):
    parsed = ipaddress.ip_address(address.ip)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


@pytest.mark.parametrize("ending", ["Ctrl-C", "kill"])
def test_our_ray_keeps_to_loopback_and_leaves_nothing(tmp_path, ending):
    np.savetxt(tmp_path / "data", oracle.uniform(200, d=1))
    command = [
        sys.executable,
        "-m",
        "sossdp_ray",
        "solve",
        tmp_path / "data",
        "-k",
        "12",
        "--no-cuts",
        "--gap",
        "1e-8",
        "--json",
    ]
    (tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if "RAY_" not in name}
    environment |= {"HOME": str(tmp_path / "home"), "RAY_AUTH_MODE": "disabled"}
    with subprocess.Popen(
        [*command, "--dashboard"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as driver:
        try:
            url = next(line for line in driver.stderr if "dashboard" in line).split()[1]
            assert url.startswith("http://127.0.0.1:")
            assert requests.get(f"{url}/api/jobs/").status_code == 401
            next(line for line in driver.stderr if "lower 0." in line)
            family = [
                psutil.Process(driver.pid),
                *psutil.Process(driver.pid).children(recursive=True),
            ]
            sockets = [
                each
                for each in psutil.net_connections()
                if each.pid in {process.pid for process in family}
            ]
        finally:
            driver.send_signal(2 if ending == "Ctrl-C" else 9)
        out = driver.communicate()[0]
    assert len(sockets) > 10
    assert [
        each
        for each in sockets
        if not all(map(is_loopback, filter(None, [each.laddr, each.raddr])))
    ] == []
    if ending == "Ctrl-C":
        assert (driver.returncode, json.loads(out)["status"]) == (130, "interrupted")

    def is_gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(lambda: all(map(is_gone, family)), 30)
    assert not (tmp_path / "home/.ray").exists()


def test_a_time_limit_holds_while_ray_starts(iris):
    before = set(psutil.Process().children(recursive=True))
    with pytest.warns(RuntimeWarning, match="the time limit passed before Ray was ready"):
        result = solve(iris, 3, engine="ray", time_limit=0)
    assert (result.status, result.lower_bound) == ("time_limit", 0)
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_full_temporary_folder_is_named(cli, tmp_path, monkeypatch):
    np.savetxt(tmp_path / "data", TREE["points"])
    monkeypatch.setattr("shutil.disk_usage", lambda path: mock.Mock(free=1e6))
    status, _, err = cli("solve", tmp_path / "data", "-k", 3, "--engine", "ray", "--time-limit", 9)
    assert status == 2 and "Ray could not be started" in err and "only 1 MB free" in err


@pytest.mark.parametrize("fault", ["SIGTERM, and then the raylet", "gcs_server"])
def test_the_result_outlives_the_head(tmp_path, fault):
    points = oracle.uniform(200, d=1)
    np.savetxt(tmp_path / "data", points)

    def solve_until(act):
        command = [sys.executable, "-m", "sossdp_ray", "solve", "data", "-k", "12", "--no-cuts"]
        command += ["--gap", "1e-8", "--address", head.address, "--certificate", "proof", "--json"]
        environment = os.environ | {"RAY_gcs_rpc_server_reconnect_timeout_s": "3"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as driver:
            next(line for line in driver.stderr if "lower 0." in line)
            act(driver)
            out, err = driver.communicate()
        result = json.loads(out)
        assert 0 < result["lower_bound"] <= oracle.line_optimum(points, 12)
        assert verify(tmp_path / "proof", points).lower_bound == pytest.approx(
            result["lower_bound"]
        )
        assert "***" not in err and "Traceback" not in err  # no crash dump
        return driver.returncode, result["status"], "Ray failed" in err

    with contextlib.closing(Host(1, False, os.environ["RAY_AUTH_TOKEN"])) as head:
        head.wait_until_up()
        if "SIGTERM" in fault:
            assert solve_until(lambda driver: driver.terminate()) == (143, "interrupted", False)
        family = psutil.Process(head._process.pid).children(recursive=True)
        part = next(process for process in family if process.name() == fault.split()[-1])
        try:
            assert solve_until(lambda driver: part.kill()) == (2, "memory_limit", True)
        finally:
            for process in family:
                end_descendants(process.pid, including=True)


@pytest.mark.parametrize(
    ("command", "address", "cause"),
    [
        ("solve", "127.0.0.1:{}", "is unreachable"),
        ("solve", "http://127.0.0.1:{}", "HOST:PORT"),
        ("solve", "127.0.0.1", "HOST:PORT"),
        ("submit", "http://127.0.0.1:{}", "is unreachable"),
    ],
)
def test_a_bad_address_gets_one_line(cli, tmp_path, command, address, cause):
    np.savetxt(tmp_path / "data", TREE["points"])
    status, _, err = cli(
        command, tmp_path / "data", "-k", 2, "--address", address.format(free_port())
    )
    assert (status, err.count("\n")) == (2, 1) and cause in err
