"""Solve many separate problems side by side, each on one core."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

from sossdp_ray.engine.choice import open_runner
from sossdp_ray.engine.passes import Pass, ThreadRunner, answers
from sossdp_ray.engine.processes import ProcessRunner
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.result import Result
from sossdp_ray.search.session import Session
from sossdp_ray.solving import run
from sossdp_ray.system import stopping

PROCESSES_FROM = 40  # problems; on fewer, the processes take longer to start than they save


@dataclass(frozen=True)
class Job:
    number: int
    problem: Problem
    settings: Settings
    reading: dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    number: int
    result: Result | None
    remark: str  # why there is no result, or a warning beside one


def solve_all(jobs: list[Job], settings: Settings, session: Session) -> Iterator[Outcome]:
    """Yield the outcomes as they come. An interrupt raises `StoppedError`."""
    with stopping.when(session.interrupt.is_set), ExitStack() as stack:
        runner = open_runner(settings, session, stack)
        if isinstance(runner, ThreadRunner) and len(jobs) >= PROCESSES_FROM:
            runner = ProcessRunner(runner.workers())
        stack.enter_context(closing(runner))
        largest_first = sorted(jobs, key=lambda job: -len(job.problem.points))
        for come in answers(runner, Pass("groups", largest_first, _solve), len(jobs)):
            yield from come


def _solve(job: Job) -> Outcome:
    settings = replace(job.settings, engine="local", address=None, dashboard=False, workers=1)
    session = Session(settings.time_limit, outer_stop=stopping.condition())
    try:
        result = run(job.problem, settings, session, job.reading)
    except (ValueError, OSError, MemoryError) as error:
        return Outcome(job.number, None, str(error) or "out of memory")
    return Outcome(job.number, result, " ".join(session.warnings))
