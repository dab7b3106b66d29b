"""The upper bound of a streamed solve: from samples, and then from Lloyd's passes."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.streaming.assignment import Assignment, Wanted, assigned
from sossdp_ray.streaming.parameters import params
from sossdp_ray.streaming.parts import PartSolver
from sossdp_ray.streaming.reader import Block
from sossdp_ray.streaming.rows import Rows
from sossdp_ray.streaming.state import StreamState


def sample_size(d: int, k: int) -> int:
    return max(min(params.sample_rows, params.sample_numbers // d), 20 * k)


class Clusterer:
    """`sample` stands for all the rows, and `next_centres` are the next to be measured."""

    def __init__(self, rows: Rows, state: StreamState, sample: Block, solver: PartSolver) -> None:
        self.rows = rows
        self.state = state
        self.sample = sample
        self.pass_seconds = 0.0  # of the last pass
        self._solver = replace(solver, certify=False).with_settings(method="heuristic")
        self.next_centres = self._of_sample(None) if state.centres is None else state.centres

    def measure(self, centres: Floats, **wanted: Any) -> Assignment:
        """Make a pass with these centres, and take them as the incumbent if they are better."""
        began = time.monotonic()
        of_block = partial(Assignment.of, Wanted(centres=centres, **wanted))
        found = self.rows.summed("assign", of_block, Assignment.total)
        self.pass_seconds = time.monotonic() - began
        state = self.state
        if found.cost < state.objective and (found.sizes.all() or state.centres is None):
            state.centres = centres
            state.objective = found.cost
            state.sizes = found.sizes
            self.next_centres = found.means(centres)
        return found

    def resample(self, **wanted: Any) -> Assignment:
        """Measure the next centres, and seek better ones on a sample of the rows that matter."""
        size = sample_size(self.rows.reader.d, self.state.k)
        weight = float(self.sample.weights.sum())
        cost = self.cost_on_sample(self.next_centres)
        chances = {"per_error": size / 2 / cost if cost else 1e100, "per_weight": size / 2 / weight}
        found = self.measure(
            self.next_centres, seed=self._solver.settings.seed, **chances, **wanted
        )
        if len(self.sample) < len(self.rows) and len(found.sample):
            self.sample = found.sample
        self.consider(self._of_sample(self.next_centres))
        return found

    def consider(self, centres: Floats) -> None:
        """Take these as the next centres, if the sample prefers them by more than its noise."""
        is_whole = len(self.sample) == len(self.rows)
        noise = 0.0 if is_whole else 4 * self.state.k / len(self.sample)
        if self.cost_on_sample(centres) < self.cost_on_sample(self.next_centres) * (1 - noise):
            self.next_centres = centres

    def descend(self) -> None:
        """Make Lloyd's passes while they pay."""
        state = self.state
        gain = math.inf
        for _ in range(params.lloyd_passes):
            if state.is_proved or gain <= params.lloyd_gain * state.gap * state.objective:
                return
            before = state.objective
            gain = before - self.measure(self.next_centres).cost

    def cost_on_sample(self, centres: Floats) -> float:
        return float(self.sample.weights @ assigned(self.sample.points, centres)[1])

    def _of_sample(self, centres: Floats | None) -> Floats:
        return self._solver.solve(self.sample.points, self.sample.weights, centres).centres
