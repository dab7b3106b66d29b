"""Bound streamed rows in few columns by the corners of ever finer lattices."""

import time
from collections.abc import Callable

import numpy as np

from sossdp_ray.bounds.lattice.corners import Lattice, cost_of, exponent_for, least_exponent
from sossdp_ray.bounds.lattice.parameters import params
from sossdp_ray.problem.settings import LEAST_GAP
from sossdp_ray.streaming.clustering import Clusterer
from sossdp_ray.streaming.parts import PartSolver, Solved
from sossdp_ray.streaming.store import Store, lattice_name
from sossdp_ray.system import archive

GAP_SHARE = 0.8  # of what the lattice's loss leaves of the gap, that the corners are asked for
PASSES_IN_RESERVE = 1.5  # of the time limit, to measure the corners' centres


class LatticeBound:
    def __init__(
        self,
        clusterer: Clusterer,
        solver: PartSolver,
        store: Store,
        largest: float,
        seconds_left: Callable[[], float | None],
    ) -> None:
        """No coordinate is larger than `largest`."""
        self.clusterer = clusterer
        self.state = clusterer.state
        self.solver = solver
        self.store = store
        self.seconds_left = seconds_left
        self._least = max(least_exponent(largest), -400)
        sample = clusterer.sample
        loss = params.loss_share * self.state.gap
        self.exponent = exponent_for(
            sample.points, sample.weights, clusterer.next_centres, loss, self._least
        )
        self._corners = self._expected_corners()
        while self._corners > params.most_corners:
            self.exponent += 1
            self._corners = self._expected_corners()

    @property
    def may_go_on(self) -> bool:
        return self.exponent >= self._least and self._corners <= 2 * params.most_corners

    def step(self) -> None:
        """Make a lattice, and bound its corners. The next one has half the step."""
        centres = self.clusterer.next_centres
        found = self.clusterer.measure(centres, exponent=self.exponent)
        assert found.lattice is not None
        if self.state.is_proved:
            return
        lattice = found.lattice.trimmed()
        began = time.monotonic()
        cost = cost_of(lattice.corners, lattice.weights, centres)
        solver = self.solver.with_settings(
            gap=self._gap(found.cost, cost, lattice.spread), time_limit=self._seconds()
        )
        solved = solver.solve(lattice.corners, lattice.weights, centres)
        bound = self._keep(lattice, solved)
        self.state.log("lattice", len(lattice.weights), bound, found.cost, time.monotonic() - began)
        self.exponent -= 1
        self._corners = len(lattice.weights) << lattice.places.shape[1]
        if not self.state.is_proved:
            self.clusterer.measure(solved.centres)

    def _expected_corners(self) -> float:
        """The rows fill about the cubes inside the four times wider ones that the sample meets."""
        sample = self.clusterer.sample
        d = sample.points.shape[1]
        coarse = len(np.unique(np.floor(np.ldexp(sample.points, -self.exponent - 2)), axis=0))
        return min(coarse * 4**d, (d + 1) * len(self.clusterer.rows))

    def _gap(self, on_rows: float, on_corners: float, spread: float) -> float:
        allowed = self.state.gap * on_rows
        loss = on_rows - (on_corners - spread)
        left = max(GAP_SHARE * (allowed - loss), params.least_gap_share * max(allowed, loss))
        return float(np.clip(left / (on_corners or 1), LEAST_GAP, 0.5))

    def _seconds(self) -> float | None:
        left = self.seconds_left()
        return left and max(left - PASSES_IN_RESERVE * self.clusterer.pass_seconds, left / 2)

    def _keep(self, lattice: Lattice, solved: Solved) -> float:
        """Return the bound for the rows, which is taken if it is the strongest lattice's."""
        bound = lattice.bounds.lift(solved.bound)
        if bound > self.state.lattice_bound:
            if solved.certificate:
                arrays = {**lattice.arrays(), "proof": np.frombuffer(solved.certificate, np.uint8)}
                self.store.folder.write(lattice_name(lattice.exponent), archive.pack(arrays))
            self.state.lattice_bound = bound
            self.state.lattice_exponent = lattice.exponent
        return bound
