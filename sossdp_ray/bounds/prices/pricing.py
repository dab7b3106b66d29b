"""One node of the price bound: fit, round and cover in turn, until it is closed or must branch.

Bounds and gaps here are those of the mapped points, on which the first incumbent costs 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sossdp_ray.bounds.prices.branching import FractionalSolution, best_box
from sossdp_ray.bounds.prices.cover import (
    WHOLE,
    Cover,
    CoverGoal,
    axes_holding_all_but,
    cover_segment,
)
from sossdp_ray.bounds.prices.cover_schedule import CoverSchedule
from sossdp_ray.bounds.prices.fitting import DualIterate, Fit
from sossdp_ray.bounds.prices.frame import Frame, Mapped
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.rounding import (
    Rounding,
    heaviest_centres,
    recombining_work,
    rounded,
    rounded_and_recombined,
)
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.search.contract import Candidate, TaskContext
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.kernel_sets import KernelSet, compiler
from sossdp_ray.system.threads import ThreadPool

NO_CELLS = np.empty((0, 0))


@dataclass(frozen=True)
class NodeProgress:
    """Where a node stands: the warm start of its next task, or of its children."""

    iterate: DualIterate
    proved: float = 0.0  # by its own last cover, or an ancestor's
    in_reach: float = 0.0  # see `CoverSchedule.in_reach`
    rounds: int = 0
    cold_rounds: int = 0
    fit_work: float = 0.0  # since that cover
    cover_work: float = 0.0  # of that cover
    cover_rise: float = 0.0  # see `CoverSchedule.rise`
    shortfall: float = 0.0  # by which that proved less than it expected
    fineness: float = 1.0  # on the slack of the next
    rounding_work: float = 0.0  # that the next rounding may take
    rounding_debt: float = 0.0  # the work by which roundings have overrun that
    failures: int = params.rounding_patience  # of roundings, since the last success
    is_short: bool = False  # of the target, after its last round
    costly_cells: Floats = field(default_factory=lambda: NO_CELLS)  # of the last cover

    @property
    def nbytes(self) -> int:
        return self.iterate.prices.nbytes + 2 * self.iterate.pool.nbytes + self.costly_cells.nbytes


class Pricer:
    """After `run`, the node has a `cover` to go on with, a `box` to branch on, or neither."""

    def __init__(
        self,
        context: TaskContext,
        frame: Frame,
        mapped: Mapped,
        rules: BoxRules,
        centres: Floats,
        cost: float,
        target: float,
        progress: NodeProgress,
        task: int,
        workers: int,
    ) -> None:
        self.context = context
        self.frame = frame
        self.mapped = mapped
        self.rules = rules
        self.progress = progress
        self.cost = cost
        self._target = target
        means = frame.turn(centres)
        threads = ThreadPool(context.threads)
        self.fit = Fit(mapped, rules, means, progress.iterate, context.rng(task), threads)
        self.cover: Cover | None = None
        self.box: Box | None = None
        self.better: Candidate | None = None
        self.is_settled = False
        self._sharing = min(max(workers / 2, 1), params.most_cover_speedup)
        self._columns = axes_holding_all_but(mapped, params.least_free_scatter)
        self._walk_work = np.zeros(1)
        self._other_work = 0.0

    @property
    def work(self) -> float:
        return self.fit.work + self._other_work + float(self._walk_work[0])

    @property
    def need(self) -> float:
        """The bound that closes the node."""
        return self.frame.bounds.lower(min(self._target, self.context.signals.target))

    @property
    def is_closed(self) -> bool:
        return self.frame.bounds.lift(self.progress.proved) >= min(
            self._target, self.context.signals.target
        )

    def run(self, finished: Cover | None, work: float) -> Iterator[Cover]:
        """Go on after a `finished` cover, for about this much `work`. Yields each new whole one."""
        if finished:
            self._learn_from(finished)
        work += 3 * self.fit.work  # so that most is not spent on setting up
        while not self.is_closed and not stopping.is_requested():
            self._round()
            if (loss := self._schedule.next_loss) is not None:
                cover = self._cover(loss)
                # One that ends here spares the fit a new start.
                self._begin(cover, max(work - self.work, work / 4, work / self._sharing))
                if cover.left:
                    self.cover = cover
                else:
                    self._learn_from(cover)
                    yield cover
            if not self.cover and not self.is_closed and self._has_settled():
                self._branch()
            self._cool_down()
            if self.cover or self.is_settled or self.work >= work:
                break
        in_reach = self._schedule.in_reach if self.fit.missed < np.inf else 0.0  # after a round
        self.progress = replace(self.progress, iterate=self.fit.iterate(), in_reach=in_reach)

    def for_children(self) -> NodeProgress:
        iterate = self.progress.iterate
        gap = self._upper - self._estimated
        reheated = min(params.child_temperature * gap, params.first_temperature)
        iterate = replace(iterate, temperature=max(iterate.temperature, reheated))
        return replace(self.progress, iterate=iterate, rounds=0, cold_rounds=0)

    @property
    def _upper(self) -> float:
        return self.frame.bounds.lower(self.cost)

    @property
    def _estimated(self) -> float:
        estimated = self.fit.estimated
        return estimated if len(self.rules) else min(estimated, self._upper)

    @property
    def _expected_repairs(self) -> float:
        """About how much a cover's repairs will take off that."""
        return self.fit.missed + self.fit.coarse.scatter / 2 + self._free_axes_loss

    @property
    def _free_axes_loss(self) -> float:
        """Under limits, bounds with free axes stay loose in small cells, unseen by the fit."""
        is_loose = self.mapped.is_limited and self.frame.columns > params.all_boxed_up_to
        return params.lasting_shortfall * self.progress.shortfall if is_loose else 0.0

    @property
    def _coldest(self) -> float:
        return max(params.coldest_share * (self._upper - self.need), params.least_temperature)

    @property
    def _cool(self) -> float:
        """The temperature at which the fractional solution shows how far the node falls short."""
        gap = self._upper - self._estimated
        return float(
            np.clip(
                params.branching_temperature,
                params.branching_temperature_share * gap / 2,
                params.branching_temperature_share * gap,
            )
        )

    def _cool_down(self) -> None:
        self.fit.cool(max(self._coldest, self._cool / 1.3 if self._is_short else 0.0))

    def _round(self) -> None:
        fit = self.fit
        progress = self.progress
        before = self.fit.work
        fit.round(progress.costly_cells, is_thorough=progress.is_short)
        work = fit.work - before
        self.progress = replace(
            progress,
            costly_cells=NO_CELLS,
            rounds=progress.rounds + 1,
            cold_rounds=progress.cold_rounds + (fit.temperature <= self._coldest),
            fit_work=progress.fit_work + work,
            is_short=self._estimated < self.need,
        )
        is_cold = fit.temperature < params.rounding_temperature
        may_fall_short = self._estimated < self.need + self._expected_repairs
        if is_cold and may_fall_short and not compiler.awaited([KernelSet.HEURISTIC]):
            self._improve_if_due(work)

    def _improve_if_due(self, round_work: float) -> None:
        """On many points even the shortest rounding overruns its work, and must be paid off."""
        progress = self.progress
        before = self.work
        due = max(progress.rounding_work or round_work, params.least_rounding_share * round_work)
        allowed = due - progress.rounding_debt
        is_success = allowed > 0 and self._improve(rounded(self.fit, allowed))
        debt = max(self.work - before - allowed, 0.0)
        # Nodes share no account, so each takes a chance that is in proportion to its work.
        chance = params.recombining_share * round_work / recombining_work(self.fit)
        if len(self.rules) and self.fit.rng.random() < chance:
            is_success |= self._improve(rounded_and_recombined(self.fit))
        renewed = params.most_rounding_share * round_work
        self.progress = replace(
            progress,
            rounding_work=renewed if is_success else params.rounding_decay * due,
            rounding_debt=debt,
            failures=0 if is_success else progress.failures + 1,
        )

    def _improve(self, rounding: Rounding) -> bool:
        """Take up a rounding. True if that lowers the incumbent by a telling amount."""
        instance = self.context.common.instance
        found = None
        search = local_search(instance, self.fit.rng)
        if rounding.is_better or len(instance.apart) or instance.far_pairs:
            centres = rounding.centres if rounding.is_better else heaviest_centres(self.fit)
            found = search.from_centres(self.frame.turn_back(centres))
        self._other_work += rounding.work + search.work
        candidate = found and Candidate.of(instance, found.labels)
        if not candidate or (cost := candidate.cost) >= self.cost * (1 - 1e-9):
            return False
        gain = self._upper - self.frame.bounds.lower(cost)
        is_success = gain > params.rounding_success * (self._upper - self._estimated)
        self._target -= (1 - self.context.common.gap) * (self.cost - cost) * (1 - 1e-9)
        self.cost = cost
        self.better = candidate
        self.fit.means = self.frame.turn(candidate.centres)
        return is_success

    @property
    def _schedule(self) -> CoverSchedule:
        progress = self.progress
        is_unproved = self._estimated > progress.proved and not self._is_confirmed
        return CoverSchedule(
            upper=self._upper,
            estimated=self._estimated,
            proved=progress.proved,
            room=self._estimated - self.need,
            expected_repairs=self._expected_repairs,
            least_room=self._coldest / 2,
            fit_work=progress.fit_work,
            cover_work=progress.cover_work,
            cover_rise=progress.cover_rise,
            sharing=self._sharing,
            columns=self._columns,
            is_root=not len(self.rules),
            needs_centres=self.fit.missed >= self._free_axes_loss,
            is_cold=progress.cold_rounds > 0,
            awaits_proof=(self._falls_short or self._is_exhausted) and is_unproved,
        )

    def _cover(self, loss: float) -> Cover:
        fit = self.fit
        rise = self._schedule.rise(loss) / self.fit.k
        excess = fit.estimated - self._estimated
        slack = params.slack_share * self.progress.fineness * rise
        goal = CoverGoal.of(self.mapped, fit.level + excess / fit.k + rise, fit.shifts, slack)
        return Cover.create(
            goal, fit.iterate().prices, expected_bound=max(self._estimated - loss, 0.0)
        )

    def _begin(self, cover: Cover, work: float) -> None:
        piece = cover_segment(
            self.mapped,
            self.rules,
            cover.goal,
            cover.prices,
            WHOLE,
            work=work,
            certify=self.context.common.certify,
            meter=self._walk_work,
            shares_out=True,
        )
        cover.absorb(piece)

    def _learn_from(self, cover: Cover) -> None:
        """If the fit can gain no more, a cover that misses the target had too coarse cells."""
        bound = cover.bound(self.mapped, self.rules)
        proved = max(bound, self.progress.proved)
        has_missed = proved < self.need <= cover.expected_bound
        fineness = self.progress.fineness
        if has_missed and self.progress.cold_rounds:
            fineness = max(params.slack_refinement * fineness, params.least_slack_factor)
        self.progress = replace(
            self.progress,
            proved=proved,
            shortfall=max(cover.expected_bound - bound, 0.0),
            fineness=fineness,
            fit_work=0.0,
            cover_work=cover.work,
            cover_rise=self.fit.k * cover.goal.slack / params.slack_share,
            costly_cells=cover.costly_cells[: 2 * self.fit.batch, :-1],
        )

    @property
    def _is_short(self) -> bool:
        return self._estimated + self.fit.temperature / 2 < self.need

    @property
    def _falls_short(self) -> bool:
        """Whether the fit is cool enough to show that it cannot close the node."""
        is_improving = self.progress.failures < params.rounding_patience
        return self._is_short and self.fit.temperature <= self._cool and not is_improving

    @property
    def _is_confirmed(self) -> bool:
        """Whether a cover has shown that the pool misses little."""
        unproved = self._estimated - self.progress.proved
        if unproved < 0:  # the fit has fallen behind earlier prices
            return self.progress.rounds > params.catch_up_rounds
        return unproved <= params.confirmed_share * (self._upper - self._estimated)

    @property
    def _is_exhausted(self) -> bool:
        return (
            self.progress.cold_rounds > params.most_cold_rounds
            or self.progress.rounds >= params.most_rounds
        )

    def _has_settled(self) -> bool:
        is_shown_short = self._falls_short and self._is_confirmed and self.progress.rounds > 1
        return is_shown_short or self._is_exhausted

    def _branch(self) -> None:
        """Choose a box. A fractional solution that shows none may do so when it is colder."""
        fit = self.fit
        instance = self.context.common.instance
        drops_limits = instance.far_pairs or (instance.load_limit and not self.mapped.is_limited)
        drops_links = len(instance.apart) > self.mapped.pair_count
        deepest = (
            params.deepest_if_relaxed
            if drops_links or drops_limits or instance.is_general
            else params.deepest
        )
        may_branch = len(self.rules) < deepest
        if may_branch:
            gap = max(self._upper - self._estimated, self._coldest)
            blur = fit.temperature / fit.k
            axes = min(
                axes_holding_all_but(self.mapped, params.most_free_scatter), params.all_boxed_up_to
            )
            fractional = FractionalSolution(fit.pool, fit.mean_masses, fit.paying, gap, blur)
            self.box = best_box(fractional, axes, fit.rng).box
            self._other_work += WORK.fit_branching
        self.is_settled = bool(self.box) or self._is_exhausted or not may_branch
        if not self.is_settled:
            fit.cool(self._coldest)
