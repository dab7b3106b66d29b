"""The two tasks of the price bound: fit the prices and begin their cover, and cover one cell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.model.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.model.instance import NO_PAIRS, Floats, Indices, Instance
from sossdp_ray.model.session import StoppedError
from sossdp_ray.prices.cells import Cells, PricedPoints
from sossdp_ray.prices.cover import Cover, Survey
from sossdp_ray.prices.fitting import DualIterate, Fit
from sossdp_ray.prices.frame import Frame
from sossdp_ray.system.threads import ThreadPool

# Bounds, gaps and temperatures here are shares of the incumbent's cost.
FARTHEST = 1e9  # a turned coordinate, past which the prices would be lost in rounding
MAX_ROUNDS = 80
TRIAL_ROUND, TRIAL_GAP = 2, 0.05  # a fit ends at that round if even so loose a cover is too dear
ROUNDING_FROM = 5e-3  # the temperature from which the pool is tried for a better clustering
ROUND_CELLS = 8000  # take about as long as two rounds; more rounds make a cover cheaper and safer
SETTLED = 0.02  # of the gap that is left: a fit ends at this temperature
NEAREST = 0.04  # of that gap: how near the estimate a cover aims, if the target is out of reach
LEAST_GAIN = 0.1  # of the gap proved so far, for a cover short of the target to be worth its time
LOOSENING = 4  # from one aim to the next, until a cover is affordable
TASK_WORK = 2e9  # cells x points x (columns + 12), which is some tenths of a second
TASKS = 32, 4096  # the least and most that a cover is shared out among
OVERRUN = 8  # a cover may take this many times the cells that it was allowed


@dataclass(frozen=True)
class Pricing:
    """What a `PriceTask` leaves. It has a `cover` if one was affordable and worth its time."""

    frame: Frame
    iterate: DualIterate
    is_spent: bool  # no larger cover would prove more
    cover: Cover | None = None
    bound: float = 0.0  # proved, if none of the deferred cells gives a lower one
    goal: float = 0.0  # with `margin`, for the `Survey` of each deferred cell
    margin: float = 0.0
    most: float = 0.0  # cells to measure in each


@dataclass(frozen=True)
class PriceOutcome:
    """With no `pricing`, a fit was stopped or, if `final`, prices can add nothing to the bound."""

    final: bool = False
    rounds: int = 0
    pricing: Pricing | None = None
    centres: Floats | None = None  # that a cover gave way to


@dataclass(frozen=True, kw_only=True)
class PriceTask(Task):
    """Fit prices, and cover what they let a cluster earn, in about `cells` cells or fewer."""

    labels: Indices
    target: float
    bound: float  # what is proved already
    cells: float
    frame: Frame | None  # with `start`, where an earlier fit ended
    start: DualIterate | None

    @property
    def name(self) -> str:
        return f"prices {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        try:
            pricer = _Pricer(self, context)
            pricing = pricer.run()
        except (StoppedError, OverflowError) as error:
            yield Finished(Proved(self.id), PriceOutcome(final=isinstance(error, OverflowError)))
        else:
            outcome = PriceOutcome(rounds=pricer.rounds, pricing=pricing)
            yield Finished(Proved(self.id), outcome, pricer.better)


@dataclass(frozen=True, kw_only=True)
class CellTask(Task):
    """Cover one deferred cell. Its bound holds if the best of all clusters has its mean there."""

    frame: Frame
    prices: Floats
    cell: Cells
    goal: float  # these three are as in `Pricing`
    margin: float
    most: float

    @property
    def name(self) -> str:
        return f"cell {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        priced = PricedPoints.of(instance, self.frame, self.prices)
        survey = Survey(priced, self.goal, self.margin, context.stopped)
        try:
            cover = survey.cover(self.cell, self.most)
        except StoppedError:
            yield Finished(Proved(self.id), PriceOutcome())
            return
        evidence = context.evidence({"axes": cover.axes, "witnesses": cover.witnesses})
        proved = Proved(self.id, _bound(instance, self.frame, priced, cover), evidence)
        centres = np.array(survey.finds) if survey.finds else None
        yield Finished(proved, PriceOutcome(final=True, centres=centres))


def _bound(instance: Instance, frame: Frame, priced: PricedPoints, cover: Cover) -> float:
    return frame.lift(priced.bound(instance.k, cover.ceiling), frame.drift(instance))


class _Pricer:
    def __init__(self, task: "PriceTask", context: TaskContext) -> None:
        self.task, self.instance, self.rng = task, context.common.instance, context.rng(task.id)
        self.stopped, self.gap = lambda: context.signals.stop, context.common.gap
        instance, self.heavy = self.instance, self.instance.weights > 0
        self.upper = instance.cost(task.labels)
        self.target, self.rounds = task.target, 0
        self.better: Candidate | None = None
        self.frame = task.frame or Frame.of(instance, self.upper)
        self.priced = PricedPoints.of(instance, self.frame, np.zeros(self.heavy.sum()))
        if not (self.frame.is_in_range and np.abs(self.priced.columns).max() < FARTHEST):
            raise OverflowError
        self.weight, self.drift = float(instance.weights.sum()), self.frame.drift(instance)
        points, shares = self.priced.columns.T.copy(), self.priced.weights / self.weight
        labels, pool = task.labels[self.heavy], ThreadPool(context.threads)
        self.fit = Fit(points, shares, labels, instance.k, task.start, self.rng, pool, self.stopped)

    def run(self) -> Pricing:
        fit, have = self.fit, self._scaled(self.task.bound)
        while self.rounds < MAX_ROUNDS:
            fit.round()
            self.rounds += 1
            if fit.temperature < ROUNDING_FROM or self._is_settled():
                self._round_to_clustering()
            if fit.hope < have:
                return self._pricing(None, is_spent=True)
            if self.rounds == TRIAL_ROUND and math.isinf(
                self._survey(TRIAL_GAP).census(self.task.cells, self.rng)
            ):
                return self._pricing(None, is_spent=False)
            need, is_settled = self._scaled(self.target), self._is_settled()
            if is_settled or fit.estimate - need > fit.temperature / 2:
                patience = math.inf if is_settled else self.rounds * ROUND_CELLS
                if pricing := self._prove(patience, is_last=False):
                    return pricing
        return self._prove(math.inf, is_last=True) or self._pricing(None, is_spent=False)

    def _is_settled(self) -> bool:
        reached = min(self._scaled(self.target), self.fit.estimate)
        return self.fit.temperature < SETTLED * (self._scaled(self.upper) - reached)

    def _prove(self, patience: float, is_last: bool) -> Pricing | None:
        """The tightest cover that is affordable, or None if the fit should go on.

        It should if it has missed a centre, or if the cover takes more cells than `patience`.
        """
        estimate, have = self.fit.estimate, self._scaled(self.task.bound)
        need, upper = self._scaled(self.target), self._scaled(self.upper)
        least = NEAREST * max(upper - estimate, upper - need)
        slack, is_tightest = estimate - need if estimate - need > least / 4 else least, True
        while estimate - slack >= min(need, have + LEAST_GAIN * (upper - have)) - slack * 1e-9:
            survey = self._survey(slack)
            cells, cover = survey.census(min(self.task.cells, patience), self.rng), None
            if math.isfinite(cells) and (is_last or not survey.finds):
                most = OVERRUN * self.task.cells
                cover = survey.cover(Cells.whole(survey.priced), most, self._tasks(cells))
            if survey.finds and not is_last:
                self.fit.admit(np.array(survey.finds))
                return None
            if cover:
                return self._pricing((survey, cover), is_tightest)
            if patience < self.task.cells:
                return None
            slack, is_tightest = LOOSENING * slack, False
        return self._pricing(None, is_spent=is_tightest)

    def _scaled(self, bound: float) -> float:
        """What a bound must be in the fit's terms, to be this one after every margin."""
        turned = (math.sqrt(max(bound, 0) * self.frame.stretch) + self.drift) ** 2
        return turned / self.weight

    def _survey(self, slack: float) -> Survey:
        """One that aims this far below the estimate."""
        priced, k = replace(self.priced, prices=self.fit.prices), self.instance.k
        aim = (self.fit.estimate - slack) * self.weight * (1 + 1e-12)
        goal, margin = (priced.bound(k, 0) - aim) / k, slack * self.weight / k / 4
        return Survey(priced, goal, margin, self.stopped)

    def _tasks(self, cells: float) -> float:
        tasks = cells * len(self.instance) * (len(self.frame.basis) + 12) / TASK_WORK
        return math.inf if tasks < 4 else float(np.clip(tasks, *TASKS))

    def _round_to_clustering(self) -> None:
        """Where the blend is near one clustering, its centres fall in k groups."""
        fit, instance = self.fit, self.instance
        blend = KMeans(Instance(fit.centres, fit.shares + 1e-12, NO_PAIRS, instance.k), self.rng)
        if len(fit.centres) > instance.k and (groups := blend.seeded()):
            search = KMeans(instance, self.rng, self.stopped)
            found = search.from_centres(self.frame.turn_back(groups.centres))
            if found and (cost := instance.cost(found.labels)) < self.upper * (1 - 1e-9):
                self.target -= (1 - self.gap) * (self.upper - cost) * (1 - 1e-9)
                self.upper, self.better = cost, Candidate(found.labels, cost)

    def _pricing(self, proof: tuple[Survey, Cover] | None, is_spent: bool) -> Pricing:
        if proof is None:
            return Pricing(self.frame, self.fit.iterate, is_spent)
        survey, cover = proof
        bound = _bound(self.instance, self.frame, survey.priced, cover)
        aims = survey.goal, survey.margin, OVERRUN * self.task.cells / TASKS[0]
        return Pricing(self.frame, self.fit.iterate, is_spent, cover, bound, *aims)
