"""Decide where the first clustering is found: in the driver, or by a worker's task."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sossdp_ray.bounds.searches import self_sufficient
from sossdp_ray.heuristics.opening import Opening, OpeningSearch
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import Candidate, Search
from sossdp_ray.search.parameters import params
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system.blas import one_blas_thread
from sossdp_ray.system.kernel_sets import compiler
from sossdp_ray.system.stopping import StoppedError


class Seeding:
    """Call `begin`, then `task_for` once the engine is open, and `make_up` after the search."""

    def __init__(self, state: State, settings: Settings, session: Session) -> None:
        self.state = state
        self.seed = settings.seed
        self.instance = state.reduction.instance
        self.search = OpeningSearch(self.instance, _opening(state, settings, session))

    def begin(self, has_remote_workers: bool) -> None:
        """Find the clustering here, unless that takes long and a worker could."""
        opening = self.search.opening
        is_needed = opening.is_fresh or opening.labels is not None
        is_long = (
            self.search.work >= params.remote_opening_work and len(self.instance) > self.instance.k
        )
        if not (is_needed and is_long and has_remote_workers):
            self._run_here(opening)

    def task_for(self, largest: int) -> Search | None:
        """Return the search to run first, if one is left to run and fits a worker."""
        if not self.search.is_done and self.search.size > largest:
            self._run_here(self.search.opening)
        return None if self.search.is_done else self.search

    def make_up(self) -> None:
        """Find the clustering here after all, if the task that should have was cut off."""
        opening = self.search.opening
        if self.state.labels is None and not (self.search.is_done and opening.is_fresh):
            self._run_here(replace(opening, is_fresh=True))

    def _run_here(self, opening: Opening) -> None:
        self.search.is_done = True
        if not self.state.reduction.has_enough_chains:
            return
        if len(self.instance) <= self.instance.k and not (
            self.instance.is_general or self.instance.medoids
        ):
            self.state.offer(Candidate.of(self.instance, np.arange(len(self.instance))))
            return
        if not opening.is_fresh and opening.labels is None:
            return
        is_compiled = not compiler.missing(self.search.kernels)
        find = opening.best if is_compiled else opening.best_uncompiled
        # A stop may come before any clustering has been checked against the far pairs.
        with suppress(StoppedError), one_blas_thread():
            if best := find(self.instance, self.seed):
                self.state.offer(best)
        # Constraints may need the kernels. A task then finds the clustering once they are ready.
        self.search.is_done = is_compiled or self.state.labels is not None


def _opening(state: State, settings: Settings, session: Session) -> Opening:
    reduction = state.reduction
    instance = reduction.instance
    is_fresh = state.labels is None and not self_sufficient(instance, settings)
    if (given := reduction.initial_labels) is None:
        return Opening(is_fresh=is_fresh, starts=settings.starts)
    if state.initial_objective is None:
        session.on_notice("the initial labels break a constraint, so they are only a start")
    return Opening(
        labels=reduction.project(given),
        centres=reduction.rows.centres(given),
        is_fresh=is_fresh,
        starts=settings.starts,
    )
