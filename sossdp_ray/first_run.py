"""What a solve does while the kernels are not yet compiled."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from sossdp_ray.bounds.searches import GENERAL, self_sufficient
from sossdp_ray.engine.choice import wants_ray
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.records import Ending, Status
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system import compiling, kernel_marker
from sossdp_ray.system.jit import interpreted

INTERPRETED_POINTS = 400
INTERPRETED_CELLS = 20_000
INTERPRETED_SECONDS = 9.0
BACKGROUND = "first run: this solve is slower, while the kernels are compiled in the background"
COMPILING = (
    "compiling kernels for this machine. It is done once, can take a minute, and does not count "
    "against the time limit; `sossdp compile` does it ahead"
)


def search_with_or_without_kernels(
    search: Callable[[Settings, float], Ending], state: State, settings: Settings, session: Session
) -> Ending:
    """Call `search` with settings and the seconds that it may take.

    A small solve first runs interpreted, since it may end before the kernels would be ready.
    """
    instance = state.reduction.instance
    with _telling_of_compiling(session):
        if _is_worth_interpreting(instance, settings):
            if kernel_marker.compile_in_background():
                session.on_notice(BACKGROUND)
            method = (self_sufficient(instance, settings) or GENERAL).method
            nodes_before = state.nodes
            with interpreted():
                alone = replace(settings, method=method, engine="local")
                ending = search(alone, INTERPRETED_SECONDS)
            if ending.status is not Status.TIME_LIMIT or session.stopped():
                return ending
            if settings.node_limit is not None:
                left = max(settings.node_limit - (state.nodes - nodes_before), 0)
                settings = replace(settings, node_limit=left)
        return search(settings, math.inf)


def _is_worth_interpreting(instance: Instance, settings: Settings) -> bool:
    is_small = len(instance) <= INTERPRETED_POINTS and instance.points.size <= INTERPRETED_CELLS
    is_plain = settings.method in ("auto", GENERAL.method) and not wants_ray(settings)
    return is_small and is_plain and not instance.load_limit and not kernel_marker.is_compiled()


@contextmanager
def _telling_of_compiling(session: Session) -> Iterator[None]:
    def tell() -> None:
        compiling.listeners.discard(tell)
        session.on_wait(COMPILING)

    compiling.listeners.add(tell)
    try:
        yield
    finally:
        compiling.listeners.discard(tell)
