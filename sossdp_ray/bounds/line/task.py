"""Find the penalty under which the dynamic programme takes k clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.bounds.line.programme import error, potentials
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.search.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.system import stopping

MOST_PASSES = 200
RUN, COARSE_FROM = 16, 200  # with this many points for each cluster, runs of points give a guess
SMALLEST_PENALTY = 1e-300


@dataclass(frozen=True)
class Segmentation:
    """The best clustering under a penalty."""

    values: Floats
    weights: Floats
    cuts: Indices  # from 0 to n
    penalty: float = 0.0
    potential: float = 0.0  # F(n): the cost with the penalties, as the programme rounded it

    @cached_property
    def cost(self) -> float:
        if self.count == len(self.values):
            return 0.0
        clusters = spread(self.values[:, None], self.weights, _labels(self.cuts))
        return float(self.weights @ clusters.errors)

    @property
    def count(self) -> int:
        return len(self.cuts) - 1

    def bound(self, k: int) -> float:
        """Any k intervals cost at least F(n), less their penalties."""
        total = self.potential
        n = int(self.cuts[-1])
        return total * (1 - 4 * EPSILON) - k * (self.penalty + error(n, total + 2 * self.penalty))


@dataclass(frozen=True, kw_only=True)
class LineTask(Task):
    @property
    def name(self) -> str:
        return "line"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        order = np.argsort(instance.points[:, 0])
        values = instance.points[order, 0]
        weights = instance.weights[order]
        cuts, path = _best_cuts(values, weights, instance.k)
        labels = np.empty(len(order), np.int64)
        labels[order] = _labels(cuts)
        evidence = context.evidence({"penalty": np.array([path.penalty])})
        proved = Proved(self.id, max(path.bound(instance.k), 0.0), evidence)
        candidate = Candidate.of(instance, labels)
        yield Finished(proved, stopping.is_requested(), candidate, work=self.work)


def _best_cuts(values: Floats, weights: Floats, k: int) -> tuple[Indices, Segmentation]:
    """The cuts of at most k clusters, the best unless it is stopped, and the path that shows it."""
    n = len(values)
    few = Segmentation(values, weights, np.array([0, n]))
    many = best = Segmentation(values, weights, np.arange(n + 1))
    if n > COARSE_FROM * k:
        penalty = _best_cuts(*_runs(values, weights), k)[1].penalty
    else:
        penalty = few.cost / k**3
    for _ in range(MOST_PASSES):
        path = _solved(values, weights, max(penalty, SMALLEST_PENALTY))
        best = max(best, path, key=lambda each: each.bound(k))
        if path.count == k:
            if k * path.penalty > 0.99 * path.potential:  # a smaller one serves, and rounds less
                path = _solved(values, weights, max(path.cost, SMALLEST_PENALTY))
                best = max(best, path, key=lambda each: each.bound(k))
            return (path.cuts if path.count == k else _solved(values, weights, penalty).cuts), best
        is_new = few.count < path.count < many.count
        few, many = (path, many) if path.count < k else (few, path)
        tie = (few.cost - many.cost) / (many.count - few.count)
        if stopping.is_requested() or (not is_new and penalty == tie):
            break
        # Costs fall about as 1 / count^2. Where that guess fails, the two paths' tie is sure.
        guess = penalty * (path.count / k) ** 3
        is_between = many.penalty < guess < (few.penalty or np.inf)
        penalty = guess if is_new and is_between else tie
    return _spliced(few.cuts, many.cuts, k), best


def _solved(values: Floats, weights: Floats, penalty: float) -> Segmentation:
    least, last_cuts = potentials(values, weights, penalty)
    cuts = [len(values)]
    while cuts[-1]:
        cuts.append(int(last_cuts[cuts[-1]]))
    return Segmentation(values, weights, np.array(cuts[::-1]), penalty, float(least[-1]))


def _runs(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The rough means of short runs of points, which still rise, and their weights."""
    starts = np.arange(0, len(values), RUN)
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * values, starts) / totals
    return np.clip(means, values[starts], np.append(values[starts[1:] - 1], values[-1])), totals


def _labels(cuts: Indices) -> Indices:
    return np.arange(len(cuts) - 1).repeat(np.diff(cuts))


def _spliced(few: Indices, many: Indices, k: int) -> Indices:
    """k clusters from paths with fewer and more. If those are best under one penalty, so are these.

    It leaves `many` at the start of a cluster that lies inside one of `few`, for the end of that.
    """
    extra = k - (len(few) - 1)
    at = np.flatnonzero(many[extra + 1 : k + 1] <= few[1:])[0]
    return np.concatenate([many[: at + extra + 1], few[at + 1 :]])
