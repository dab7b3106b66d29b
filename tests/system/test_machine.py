import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sossdp_ray import solve
from sossdp_ray.system import machine

JOB = "slurm/job_7"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "3000000000"}),
        (
            f"0::/{JOB}/step_0",
            {
                f"{JOB}/cpu.max": "250000 100000",
                f"{JOB}/memory.max": "3000000000",
                f"{JOB}/step_0/cpu.max": "max 100000",
                f"{JOB}/step_0/memory.max": "max",
            },
        ),
        (
            f"4:cpu,cpuacct:/{JOB}/step_0\n3:memory:/{JOB}/step_0\n2:cpuset:/",
            {
                f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "250000",
                f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                f"memory/{JOB}/memory.limit_in_bytes": "3000000000",
                "memory/memory.limit_in_bytes": "9223372036854771712",
            },
        ),
    ],
)
def test_the_limits_of_a_control_group_hold(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64))
    assert machine.cores() == 3
    assert machine.free_memory() < 3e9


def test_after_a_solve_another_thread_may_limit_blas(iris):
    def limit():
        with threadpool_limits(3, "blas"):
            seen.update(
                each["num_threads"]
                for each in threadpool_info()
                if each.get("threading_layer") == "pthreads"
            )

    seen = set()
    solve(iris, 2)
    thread = threading.Thread(target=limit)
    thread.start()
    thread.join()
    assert seen == {3}


def test_overlapping_solves_leave_blas_as_it_was(iris):
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    during = []

    def run(began, goes_on_after):
        def watch(progress):
            began.set()
            goes_on_after.wait(60)
            during.append(threads())

        solve(iris, 2, progress=watch)

    before = threads()
    first = threading.Thread(target=run, args=(first_began, second_began))
    second = threading.Thread(target=run, args=(second_began, first_ended))
    first.start()
    first_began.wait(60)
    second.start()
    first.join()
    first_ended.set()
    second.join()
    assert threads() == before and {count for seen in during for count in seen} == {1}
