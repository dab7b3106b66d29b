"""The cutting-plane loop of one node: the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.model import Model, build_model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.bounds.sdp.reference import Clarabel
from sossdp_ray.bounds.sdp.safe import Dual, Witness, safe_bound
from sossdp_ray.bounds.sdp.scaled import admm_for
from sossdp_ray.bounds.sdp.start import Start, warm_start
from sossdp_ray.problem.arrays import Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import CutCounts
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.threads import ThreadPool


class Relaxation(Protocol):
    """A solver for a node's SDP."""

    work: float  # so far

    @property
    def factor(self) -> Singles:
        """Of the current Y, with its columns in about falling order."""

    @property
    def cuts(self) -> Cuts: ...

    def run_round(self, share: float = 1.0) -> float:
        """Work on the current cuts, for this `share` of a round, and estimate the bound."""

    def refresh_cuts(self) -> None:
        """Drop the cuts that have no multiplier, and add violated ones."""

    def dual(self) -> Dual: ...

    def resume(self, model: Model, pool: ThreadPool) -> None:
        """Go on after a pause, perhaps in another process."""


BACKENDS: dict[str, Callable[[Model, Start, np.random.Generator, ThreadPool], Relaxation]] = {
    "admm": admm_for,
    "clarabel": Clarabel,
}


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What a node works towards. The callables are asked again and again."""

    target: Callable[[], float]  # a bound of this much ends the node
    gap: float  # the relative gap wanted in the end, which sets how exact a proof must be
    cuts: bool
    watched: bool  # whether bounds are worth proving on the way
    least_progress: float  # the share of the way to the target that STALL_ROUNDS must make
    most_rounds: float = math.inf  # which may be part of one


class NodeSolver:
    """Raises one node's bound. `best` is the strongest proof so far."""

    def __init__(
        self, instance: Instance, start: Start, backend: str, rng: np.random.Generator, threads: int
    ) -> None:
        self.instance = instance
        self.start = start
        self.model = self._built_model()
        self._pool = ThreadPool(threads)
        self.relaxation = BACKENDS[backend](self.model, start, rng, self._pool)
        self.best: Witness | None = None
        self.estimates: list[float] = []
        self._proof_work = 0.0
        self._proved_at = 0.0  # the work at the last proof

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"model": None, "_pool": None}

    def resume(self, threads: int) -> None:
        """Go on after a pause between two rounds, perhaps in another process."""
        self.model = self.model or self._built_model()
        self._pool = ThreadPool(threads)
        self.relaxation.resume(self.model, self._pool)

    @property
    def nbytes(self) -> int:
        """About what travels of it."""
        return 5 * len(self.instance) ** 2

    @property
    def work(self) -> float:
        return self.relaxation.work + self._proof_work

    @property
    def bound(self) -> float:
        return max(self.best.bound, 0.0) if self.best else 0.0

    @property
    def evidence(self) -> Arrays:
        """What a certificate needs to show `bound`."""
        return self.best.arrays() if self.best and self.best.bound > 0 else {}

    @property
    def z_factor(self) -> Singles:
        return self.model.z_factor(self.relaxation.factor)

    @property
    def cut_counts(self) -> CutCounts:
        return self.relaxation.cuts.active().counts()

    def rounds(self, goal: Goal) -> Iterator[int]:
        """Cut until the target is proved or the cuts stop paying. Yields between rounds."""
        try:
            while True:
                if goal.cuts and self.estimates:
                    self.relaxation.refresh_cuts()
                estimate = self.relaxation.run_round(min(goal.most_rounds, 1.0))
                self.estimates.append(estimate)
                ending = stopping.is_requested() or self._has_stalled(goal)
                if ending or self._is_worth_proving(estimate, goal):
                    self.prove(goal)
                if ending or self.bound >= goal.target():
                    return
                yield len(self.estimates)
                if self.bound >= goal.target() or stopping.is_requested():
                    return
        except np.linalg.LinAlgError:
            return  # the node keeps the bound it has, and is branched

    def warm_start(self) -> Start:
        return warm_start(
            self.start, self.model, self.relaxation.factor, self.relaxation.cuts, self.best
        )

    def _built_model(self) -> Model:
        start = self.start
        return build_model(self.instance, start.offsets, start.scale, start.last_squares)

    def _loss(self, estimate: float, goal: Goal) -> float:
        return params.proof_loss * (goal.gap + max(goal.target() - estimate, 0) / self.model.scale)

    def _is_worth_proving(self, estimate: float, goal: Goal) -> bool:
        target = goal.target()
        if estimate - self._loss(estimate, goal) * self.model.scale >= target:
            return True
        is_due = self.work >= max(params.proof_growth * self._proved_at, params.first_proof_work)
        return (
            goal.watched
            and is_due
            and target - estimate < params.proof_gain * (target - self.bound)
        )

    def _has_stalled(self, goal: Goal) -> bool:
        if len(self.estimates) >= goal.most_rounds or not np.isfinite(self.estimates[-1]):
            return True
        if len(self.estimates) <= params.stall_rounds:
            return False
        before = max(self.estimates[: -params.stall_rounds])
        now = max(self.estimates)
        return now - before <= goal.least_progress * abs(goal.target() - before)

    def prove(self, goal: Goal) -> None:
        """Raise `best` to what the last round's multipliers are worth."""
        estimate = self.estimates[-1]
        is_quick = len(self.model.instance) < 1500  # such a proof is worth ending after a stop
        if (is_quick or not stopping.is_requested()) and np.isfinite(estimate):
            loss = self._loss(estimate, goal)
            with stopping.when(stopping.never) if is_quick else nullcontext():
                witness = safe_bound(self.model, self.relaxation.dual(), loss, self._pool)
            n = len(self.instance)
            self._proof_work += WORK.sdp_proof
            self._proof_work += n * n * (WORK.sdp_proof_entry + WORK.sdp_spectrum_cube * n)
            self._proved_at = self.work
            if witness and (self.best is None or witness.bound > self.best.bound):
                self.best = witness
