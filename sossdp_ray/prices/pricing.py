"""One node of the price bound: fit, round and cover in turn, until it is closed or must branch.

Bounds and gaps here are those of the mapped points, on which the first incumbent costs 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sossdp_ray.heuristic.limited import local_search
from sossdp_ray.model.contract import Candidate, TaskContext
from sossdp_ray.model.instance import Floats
from sossdp_ray.prices.branching import Blend, best_box
from sossdp_ray.prices.cover import (
    BOXED_UP_TO,
    LEAST_FREE,
    MOST_FREE,
    WHOLE,
    Aim,
    Cover,
    axes_holding_all_but,
    walked,
)
from sossdp_ray.prices.fitting import FIRST_TEMPERATURE, LEAST_TEMPERATURE, DualIterate, Fit
from sossdp_ray.prices.frame import Frame, Mapped
from sossdp_ray.prices.pacing import Pacing
from sossdp_ray.prices.rounding import (
    Rounding,
    heaviest_centres,
    recombining_work,
    rounded,
    rounded_and_recombined,
)
from sossdp_ray.prices.rules import Box, Rules
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool

MOST_SHARING = 32  # how much sooner than on two workers a cover can be hoped to end
SLACK_SHARE = 0.7  # of the rise of a cover's level: its slack
REFINING, FINEST = 0.4, 0.05  # on that, after a cold fit's cover has missed its target; and in all
LASTING = 0.6  # of what a cover under limits fell short by: about what a finer one will

# When a node is branched.
SETTLED, COOL = 0.3, 0.005  # temperatures: the most as a share of the believed gap, and the usual
BORNE_OUT = 0.7  # of the believed gap: how near to it a cover must have come
CATCHING_UP = 10  # rounds that a fit gets to reach a bound that is already proved
COLDEST = 0.02  # temperature, as a share of the gap asked for
COLD_ROUNDS, MOST_ROUNDS = 12, 80  # at that temperature, and in all, before it is branched anyway
REHEAT = 1.2  # of the believed gap: the temperature that its children start at
DEEPEST = 40
LINKED_DEPTH = 4  # with constraints that the bound drops, which no box may make up for
BRANCHING_WORK = 0.02

NO_FINDS = np.empty((0, 0))

ROUNDING_FROM = 0.02  # the temperature from which the blend is rounded
ROUNDING_DECAY = 0.8  # of its work, in a round with no success
TELLING = 0.005  # of the believed gap: the least gain that counts as a success
LEAST_ROUNDING, MOST_ROUNDING = 0.06, 3.0  # of a round's work; the most is after a success
PATIENCE = 4  # roundings without success, before a node may be branched
RECOMBINING = 0.25  # of the work of the fits below the root


@dataclass(frozen=True)
class Effort:
    """Where a node stands: the warm start of its next task, or of its children."""

    iterate: DualIterate
    proved: float = 0.0  # by its own last cover, or an ancestor's
    in_reach: float = 0.0  # see `Pacing.in_reach`
    rounds: int = 0
    cold_rounds: int = 0
    fit_work: float = 0.0  # since that cover
    cover_work: float = 0.0  # of that cover
    cover_rise: float = 0.0  # see `Pacing.rise`
    shortfall: float = 0.0  # by which that proved less than it hoped
    fineness: float = 1.0  # on the slack of the next
    rounding_work: float = 0.0  # that the next rounding may take
    rounding_debt: float = 0.0  # the work by which roundings have overrun that
    failures: int = PATIENCE  # of roundings, since the last success
    is_short: bool = False  # of the target, after its last round
    finds: Floats = field(default_factory=lambda: NO_FINDS)  # of that cover, for the next round

    @property
    def nbytes(self) -> int:
        return self.iterate.prices.nbytes + 2 * self.iterate.pool.nbytes + self.finds.nbytes


class Pricer:
    """After `run`, the node has a `cover` to go on with, a `box` to branch on, or neither."""

    def __init__(
        self,
        context: TaskContext,
        frame: Frame,
        mapped: Mapped,
        rules: Rules,
        centres: Floats,
        cost: float,
        target: float,
        effort: Effort,
        task: int,
        workers: int,
    ) -> None:
        self.context, self.frame, self.mapped, self.rules = context, frame, mapped, rules
        self.effort, self.cost, self._target = effort, cost, target
        means, threads = frame.turn(centres), ThreadPool(context.threads)
        self.fit = Fit(mapped, rules, means, effort.iterate, context.rng(task), threads)
        self.cover: Cover | None = None
        self.box: Box | None = None
        self.better: Candidate | None = None
        self.is_settled = False
        self._sharing = min(max(workers / 2, 1), MOST_SHARING)
        self._columns = axes_holding_all_but(mapped, LEAST_FREE)
        self._walk_work = np.zeros(1)
        self._other_work = 0.0

    @property
    def work(self) -> float:
        return self.fit.work + self._other_work + float(self._walk_work[0])

    @property
    def need(self) -> float:
        """The bound that closes the node."""
        return self.frame.lower(min(self._target, self.context.signals.target))

    @property
    def is_closed(self) -> bool:
        return self.frame.lift(self.effort.proved) >= min(self._target, self.context.signals.target)

    def run(self, finished: Cover | None, work: float) -> Iterator[Cover]:
        """Go on after a `finished` cover, for about this much `work`. Yields each new whole one."""
        if finished:
            self._learn_from(finished)
        work += 3 * self.fit.work  # so that most is not spent on setting up
        while not self.is_closed and not stopping.is_requested():
            self._round()
            if (loss := self._pacing.next_loss) is not None:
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
        in_reach = self._pacing.in_reach if self.fit.missed < np.inf else 0.0  # after a round
        self.effort = replace(self.effort, iterate=self.fit.iterate(), in_reach=in_reach)

    def for_children(self) -> Effort:
        iterate, gap = self.effort.iterate, self._upper - self._believed
        reheated = min(REHEAT * gap, FIRST_TEMPERATURE)
        iterate = replace(iterate, temperature=max(iterate.temperature, reheated))
        return replace(self.effort, iterate=iterate, rounds=0, cold_rounds=0)

    @property
    def _upper(self) -> float:
        return self.frame.lower(self.cost)

    @property
    def _believed(self) -> float:
        believed = self.fit.believed
        return believed if len(self.rules) else min(believed, self._upper)

    @property
    def _doubt(self) -> float:
        """About how much a cover's repairs will take off that."""
        return self.fit.missed + self.fit.coarse.scatter / 2 + self._looseness

    @property
    def _looseness(self) -> float:
        """Under limits, ceilings with free axes stay loose in small cells, unseen by the fit."""
        is_loose = self.mapped.is_limited and self.frame.columns > BOXED_UP_TO
        return LASTING * self.effort.shortfall if is_loose else 0.0

    @property
    def _coldest(self) -> float:
        return max(COLDEST * (self._upper - self.need), LEAST_TEMPERATURE)

    @property
    def _cool(self) -> float:
        """The temperature at which the blend shows how far the node falls short."""
        gap = self._upper - self._believed
        return float(np.clip(COOL, SETTLED * gap / 2, SETTLED * gap))

    def _cool_down(self) -> None:
        self.fit.cool(max(self._coldest, self._cool / 1.3 if self._is_short else 0.0))

    def _round(self) -> None:
        fit, effort, before = self.fit, self.effort, self.fit.work
        fit.round(effort.finds, is_thorough=effort.is_short)
        work = fit.work - before
        self.effort = replace(
            effort,
            finds=NO_FINDS,
            rounds=effort.rounds + 1,
            cold_rounds=effort.cold_rounds + (fit.temperature <= self._coldest),
            fit_work=effort.fit_work + work,
            is_short=self._believed < self.need,
        )
        if fit.temperature < ROUNDING_FROM and self._believed < self.need + self._doubt:
            self._improve_if_due(work)

    def _improve_if_due(self, round_work: float) -> None:
        """On many points even the shortest rounding overruns its work, and must be paid off."""
        effort = self.effort
        before = self.work
        due = max(effort.rounding_work or round_work, LEAST_ROUNDING * round_work)
        allowed = due - effort.rounding_debt
        is_success = allowed > 0 and self._improve(rounded(self.fit, allowed))
        debt = max(self.work - before - allowed, 0.0)
        # Nodes share no account, so each takes a chance that is in proportion to its work.
        chance = RECOMBINING * round_work / recombining_work(self.fit)
        if len(self.rules) and self.fit.rng.random() < chance:
            is_success |= self._improve(rounded_and_recombined(self.fit))
        self.effort = replace(
            effort,
            rounding_work=MOST_ROUNDING * round_work if is_success else ROUNDING_DECAY * due,
            rounding_debt=debt,
            failures=0 if is_success else effort.failures + 1,
        )

    def _improve(self, rounding: Rounding) -> bool:
        """Take up a rounding. True if that lowers the incumbent by a telling amount."""
        instance = self.context.common.instance
        found, search = None, local_search(instance, self.fit.rng)
        if rounding.is_better or len(instance.apart) or instance.diameter:
            centres = rounding.centres if rounding.is_better else heaviest_centres(self.fit)
            found = search.from_centres(self.frame.turn_back(centres))
        self._other_work += rounding.work + search.work
        candidate = found and Candidate.of(instance, found.labels)
        if not candidate or (cost := candidate.cost) >= self.cost * (1 - 1e-9):
            return False
        is_telling = self._upper - self.frame.lower(cost) > TELLING * (self._upper - self._believed)
        self._target -= (1 - self.context.common.gap) * (self.cost - cost) * (1 - 1e-9)
        self.cost, self.better = cost, candidate
        self.fit.means = self.frame.turn(candidate.centres)
        return is_telling

    @property
    def _pacing(self) -> Pacing:
        effort = self.effort
        is_unproved = self._believed > effort.proved and not self._is_borne_out
        return Pacing(
            upper=self._upper,
            believed=self._believed,
            proved=effort.proved,
            room=self._believed - self.need,
            doubt=self._doubt,
            least_room=self._coldest / 2,
            fit_work=effort.fit_work,
            cover_work=effort.cover_work,
            cover_rise=effort.cover_rise,
            sharing=self._sharing,
            columns=self._columns,
            is_root=not len(self.rules),
            needs_finds=self.fit.missed >= self._looseness,
            is_cold=effort.cold_rounds > 0,
            awaits_proof=(self._falls_short or self._is_worn) and is_unproved,
        )

    def _cover(self, loss: float) -> Cover:
        fit, rise = self.fit, self._pacing.rise(loss) / self.fit.k
        excess = fit.believed - self._believed
        slack = SLACK_SHARE * self.effort.fineness * rise
        aim = Aim.of(self.mapped, fit.level + excess / fit.k + rise, fit.shifts, slack)
        return Cover.begun(aim, fit.iterate().prices, hope=max(self._believed - loss, 0.0))

    def _begin(self, cover: Cover, work: float) -> None:
        piece = walked(
            self.mapped,
            self.rules,
            cover.aim,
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
        proved = max(bound, self.effort.proved)
        has_missed = proved < self.need <= cover.hope
        fineness = self.effort.fineness
        if has_missed and self.effort.cold_rounds:
            fineness = max(REFINING * fineness, FINEST)
        self.effort = replace(
            self.effort,
            proved=proved,
            shortfall=max(cover.hope - bound, 0.0),
            fineness=fineness,
            fit_work=0.0,
            cover_work=cover.work,
            cover_rise=self.fit.k * cover.aim.slack / SLACK_SHARE,
            finds=cover.finds[: 2 * self.fit.batch, :-1],
        )

    @property
    def _is_short(self) -> bool:
        return self._believed + self.fit.temperature / 2 < self.need

    @property
    def _falls_short(self) -> bool:
        """Whether the fit is cool enough to show that it cannot close the node."""
        is_improving = self.effort.failures < PATIENCE
        return self._is_short and self.fit.temperature <= self._cool and not is_improving

    @property
    def _is_borne_out(self) -> bool:
        """Whether a cover has shown that the pool misses little."""
        unproved = self._believed - self.effort.proved
        if unproved < 0:  # the fit has fallen behind earlier prices
            return self.effort.rounds > CATCHING_UP
        return unproved <= BORNE_OUT * (self._upper - self._believed)

    @property
    def _is_worn(self) -> bool:
        return self.effort.cold_rounds > COLD_ROUNDS or self.effort.rounds >= MOST_ROUNDS

    def _has_settled(self) -> bool:
        is_shown_short = self._falls_short and self._is_borne_out and self.effort.rounds > 1
        return is_shown_short or self._is_worn

    def _branch(self) -> None:
        """Choose a box. A blend that shows none may do so when it is colder."""
        fit = self.fit
        instance = self.context.common.instance
        drops_limits = instance.diameter or (instance.sizes and not self.mapped.is_limited)
        drops_links = len(instance.apart) > self.mapped.pair_count
        deepest = LINKED_DEPTH if drops_links or drops_limits else DEEPEST
        may_branch = len(self.rules) < deepest
        if may_branch:
            gap = max(self._upper - self._believed, self._coldest)
            blur = fit.temperature / fit.k
            axes = min(axes_holding_all_but(self.mapped, MOST_FREE), BOXED_UP_TO)
            blend = Blend(fit.pool, fit.mean_masses, fit.paying, gap, blur)
            self.box = best_box(blend, axes, fit.rng)
            self._other_work += BRANCHING_WORK
        self.is_settled = bool(self.box) or self._is_worn or not may_branch
        if not self.is_settled:
            fit.cool(self._coldest)
