"""One solve, from the problem to the result."""

import os
from contextlib import closing
from typing import Any

from sossdp_ray import concluding
from sossdp_ray.bounds import searches
from sossdp_ray.engine.choice import open_engine, uses_other_machines, wants_ray
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.reducing import reduce
from sossdp_ray.problem.settings import Settings
from sossdp_ray.result import Result
from sossdp_ray.search.admission import Admission
from sossdp_ray.search.checkpointer import Checkpointer
from sossdp_ray.search.contract import Common
from sossdp_ray.search.loop import Driver
from sossdp_ray.search.records import Ending, Status
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.seeding import Seeding
from sossdp_ray.system import stopping
from sossdp_ray.system.machine import check_addresses
from sossdp_ray.system.publishing import check_writable


def run(
    problem: Problem, settings: Settings, session: Session, reading: dict[str, Any] | None = None
) -> Result:
    """Solve the problem. `reading` says how its points came from a file, for the certificate."""
    check_addresses()
    if settings.certificate is not None:
        check_writable("certificate", os.fspath(settings.certificate))
    with stopping.when(session.stopped):
        try:
            return _run(problem, settings, session, reading)
        except stopping.StoppedError:  # only the steps before the first clustering let it out
            return concluding.unstarted(problem, settings, session)


def _run(
    problem: Problem, settings: Settings, session: Session, reading: dict[str, Any] | None
) -> Result:
    reduction = reduce(problem)
    searches.check_applies(reduction.instance, settings)
    state = State(reduction, settings.gap_for(len(problem.points)), searches.SEARCHES)
    state.initial_objective = reduction.initial_objective()
    with closing(Checkpointer(state, session)) as checkpointer:
        checkpointer.open(settings)
        ending = _search(state, session, checkpointer, settings)
        result = concluding.result_of(state, settings, ending, session)
        if settings.certificate is not None:
            place = os.fspath(settings.certificate)
            concluding.certify(place, state, checkpointer, result, reading, session)
    return result


def _search(
    state: State, session: Session, checkpointer: Checkpointer, settings: Settings
) -> Ending:
    """Find a first clustering, and narrow the gap."""
    common = Common(
        instance=state.reduction.instance,
        gap=state.gap,
        backend=settings.backend,
        cuts=settings.cuts,
        seed=int(settings.seed),
        certify=checkpointer.store is not None,
    )
    seeding = Seeding(state, settings, session)
    seeding.begin(has_remote_workers=wants_ray(settings))
    with closing(open_engine(common, settings, session, state)) as engine:
        largest = engine.capacity().largest
        searches.check_fits(common.instance, settings, largest)
        admission = Admission(session, runs_here=not uses_other_machines(settings))
        opening = seeding.task_for(largest)
        driver = Driver(state, settings, session, engine, checkpointer, admission, opening)
        status = driver.run()
        if driver.failure and status is Status.MEMORY_LIMIT:
            session.fail(driver.failure)
        elif driver.failure and status is not Status.OPTIMAL:
            session.warn(driver.failure)
        seeding.make_up()
        checkpointer.save()
        return Ending(status, driver.why_stuck())
