"""Bound streamed rows by shards: the optima of disjoint parts sum to at most the whole optimum."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.settings import LEAST_GAP
from sossdp_ray.streaming.clustering import Clusterer
from sossdp_ray.streaming.moments import Moments
from sossdp_ray.streaming.parameters import params
from sossdp_ray.streaming.parts import PartSolver, Solved
from sossdp_ray.streaming.reader import Block
from sossdp_ray.streaming.state import Dealing
from sossdp_ray.streaming.store import Store, shard_name

MIXER = np.uint64(0x9E3779B97F4A7C15)  # the checker has the same hash
LATEST_START = 0.5  # seconds before the time limit, after which no shard is begun


def shard_of(count: int, positions: Indices) -> Indices:
    """Each run of `count` rows gives one to every shard, after a turn that looks random."""
    runs = (positions // count).astype(np.uint64) * MIXER
    turns = ((runs ^ runs >> np.uint64(32)) * MIXER >> np.uint64(32)).astype(np.int64)
    return (positions + turns) % count


@dataclass(frozen=True)
class _Shard:
    number: int
    rows: int
    solved: Solved
    moments: Moments
    seconds: float


@dataclass(frozen=True)
class _ShardTask:
    solver: PartSolver
    centres: Floats  # the incumbent's
    origin: Floats  # of the moments
    deadline: float  # by the wall clock, which other machines share

    def __call__(self, number: int, block: Block) -> _Shard | None:
        began = time.time()
        if began >= self.deadline:
            return None
        seconds = min(self.solver.settings.time_limit or 0.0, self.deadline - began)
        solved = self.solver.with_settings(time_limit=seconds).solve(
            block.points, block.weights, self.centres
        )
        moments = Moments.of(block, self.origin, self.solver.k)
        return _Shard(number, len(block), solved, moments, time.time() - began)


class ShardBound:
    """It goes over the shards in turns, each longer or tighter than the last."""

    def __init__(
        self,
        clusterer: Clusterer,
        solver: PartSolver,
        store: Store,
        origin: Floats,
        seconds_left: Callable[[], float | None],
    ) -> None:
        """It makes the pass that gives the spectral bound. `origin` is near the rows' mean."""
        self.clusterer = clusterer
        self.rows = clusterer.rows
        self.state = state = clusterer.state
        self.solver = solver
        self.store = store
        self.origin = origin
        self.seconds_left = seconds_left
        self.may_go_on = True
        self._seconds = params.first_turn_seconds
        whole = clusterer.resample(origin=origin).moments
        assert whole is not None
        self._whole = whole
        if not state.dealings:
            self._deal(max(params.shard_rows, params.shard_rows_per_cluster * state.k))

    def turn(self, most_shards: float) -> None:
        """Solve the shards that are short of their gap, or else deal larger ones."""
        dealing = self.state.dealings[0]
        gap = self._gap(dealing)
        is_open = (dealing.costs == 0) | (dealing.bounds < dealing.costs * (1 - gap))
        order = np.argsort(dealing.costs > 0, kind="stable")
        shards = order[is_open[order]][: int(min(most_shards, dealing.count))].tolist()
        is_new = not dealing.costs.all()
        before = dealing.bound
        is_cut_short = self._solve(dealing, shards, gap)
        self._seconds *= params.turn_growth if is_cut_short else 1
        is_stuck = not is_cut_short and dealing.bound <= before
        is_lossy = not is_new and self._loss(dealing) > self.state.gap * params.gap_share
        if is_stuck or (is_lossy and not is_cut_short):
            self.may_go_on = self._deal(params.growth * len(self.rows) / dealing.count)

    def _deal(self, size: float) -> bool:
        """Begin a dealing with shards of about this size, unless it would be the same again."""
        state = self.state
        size = min(size, params.most_shard_numbers / self.rows.reader.d)
        count = max(round(len(self.rows) / size), 1)
        if state.dealings and count >= state.dealings[0].count:
            return False
        strongest = sorted(state.dealings, key=lambda dealing: -dealing.bound)[:1]
        state.dealings = [Dealing.of(count, self._whole, state.k, len(self.rows)), *strongest]
        return True

    def _loss(self, dealing: Dealing) -> float:
        """Return the share of the cost that the shards save on their own, or a guess at it."""
        if dealing.costs.all():
            return max(1 - float(dealing.costs.sum()) / self.state.objective, 0.0)
        return self.state.k * (dealing.count - 1) / len(self.rows)

    def _gap(self, dealing: Dealing) -> float:
        allowed = self.state.gap
        return max(params.gap_share * (allowed - self._loss(dealing)), allowed / 10, LEAST_GAP)

    def _solve(self, dealing: Dealing, shards: list[int], gap: float) -> bool:
        """Return whether time ended any shard's solve."""
        assert self.state.centres is not None
        workers = self.rows.runner.workers()
        is_cut_short = False
        waiting = len(shards)
        for wave in self.rows.waves(shards, dealing.count):
            left = self.seconds_left()
            seconds = min(self._seconds, np.inf if left is None else left * workers / waiting)
            deadline = np.inf if left is None else time.time() + left - LATEST_START
            solver = self.solver.with_settings(gap=gap, time_limit=seconds)
            task = _ShardTask(solver, self.state.centres, self.origin, deadline)
            for shard in self.rows.by_group("shards", partial(shard_of, dealing.count), wave, task):
                is_cut_short |= shard is None or shard.seconds >= seconds
                if shard:
                    self._keep(dealing, shard)
                if self.state.is_proved:
                    return False
            waiting -= len(wave)
        return is_cut_short

    def _keep(self, dealing: Dealing, shard: _Shard) -> None:
        """Take a shard's bound, if that raises the sum."""
        state = self.state
        solved = shard.solved
        state.log("shard", shard.rows, solved.bound, solved.cost, shard.seconds)
        dealing.costs[shard.number] = solved.cost
        if solved.cost:
            self.clusterer.consider(solved.centres)
        bounded = dealing.bounded
        if not dealing.bounds[shard.number]:
            bounded += shard.moments
        rest = self._whole.bound_without(bounded, state.k, len(self.rows))
        if solved.bound and solved.bound + rest > dealing.bounds[shard.number] + dealing.rest:
            if solved.certificate:
                self.store.folder.write(shard_name(dealing.count, shard.number), solved.certificate)
            dealing.bounds[shard.number] = solved.bound
            dealing.bounded = bounded
            dealing.rest = rest
        self.store.save_if_due(state)
