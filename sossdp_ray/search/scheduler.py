"""Race the searches: most work goes to the one that is expected to close the gap soonest.

Each search has a *share*, and earns that part of all the work done as *credit*. Its own work is
taken off its credit, and the search with the most credit goes next. No clock is read, so the same
messages in the same order give the same choices.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from sossdp_ray.search.contract import Search, SearchEstimate, SolveState
from sossdp_ray.search.parameters import params

LEAST_WORK, MOST_FACTOR = 1e-6, 1e12  # which keep the estimates in range


@dataclass(eq=False)
class Account:
    search: Search
    spent: float = 0.0  # with the expected work of its running tasks
    spent_when_best: float = 0.0  # when it last raised the bound of the whole solve
    credit: float = 0.0
    share: float = 0.0
    estimate: SearchEstimate | None = None  # None once the search can do no more
    works: list[float] = field(default_factory=list)  # with `bounds`: when it reached each
    bounds: list[float] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        return self.estimate.waiting if self.estimate else 0

    @property
    def step(self) -> float:
        return self.estimate.step if self.estimate else 0.0

    def work_in_race(self, solve_state: SolveState) -> float:
        """What it needs to close most of the gap; capped if it leads and `may_leap`."""
        far = _goal(solve_state, params.far_goal)
        near = _goal(solve_state, params.near_goal)
        work = min(
            self.work_until(far, solve_state),
            params.near_goal_factor * self.work_until(near, solve_state),
        )
        if self.estimate and self.estimate.may_leap and 0 < solve_state.bound <= self.search.bound:
            return min(work, max(params.leader_factor * self.spent, LEAST_WORK))
        return work

    def work_until(self, goal: float, solve_state: SolveState) -> float:
        """The work that it is expected to need for a bound of `goal`."""
        estimate = self.estimate
        cost = solve_state.cost
        if estimate is None or estimate.bound is None:
            return math.inf
        if estimate.bound < goal:
            return self._by_trend(estimate.bound, estimate.work + estimate.step, goal, cost)
        overdue = self.spent - self.spent_when_best  # hopes that have come to nothing so far
        promised = max(estimate.work, estimate.step, overdue, LEAST_WORK)
        if 0 < solve_state.bound <= self.search.bound < goal:  # the leader may gain on the way
            return min(promised, self._by_trend(self.search.bound, estimate.step, goal, cost))
        return promised

    def _by_trend(self, bound: float, ahead: float, goal: float, cost: float) -> float:
        """The work until `goal`, if the work `ahead` proves `bound` and the gap falls as so far."""
        work = self.spent + ahead
        gap = cost - bound
        power = params.usual_power
        earlier = bisect_right(self.works, work / 3) - 1
        if earlier >= 0 and self.bounds[earlier] < cost:
            fallen = math.log((cost - self.bounds[earlier]) / gap)
            power = min(max(fallen / math.log(3), params.power_range[0]), params.power_range[1])
        factor = gap / max(cost - goal, gap / MOST_FACTOR)
        return max(work * factor ** (1 / power) - self.spent, LEAST_WORK)


def _goal(solve_state: SolveState, share: float) -> float:
    """The bound that leaves this share of the gap, or else the target."""
    if math.isinf(solve_state.target):
        return solve_state.target
    return min(
        solve_state.target, solve_state.cost - share * (solve_state.cost - solve_state.bound)
    )


class Scheduler:
    def __init__(self, searches: list[Search]) -> None:
        self.accounts = {search: Account(search) for search in searches}
        self.done = 0.0  # the work of all the tasks that have ended

    def add(self, searches: list[Search]) -> None:
        self.accounts |= {search: Account(search) for search in searches}

    @property
    def waiting(self) -> int:
        return sum(each.waiting for each in self.accounts.values())

    @property
    def alive(self) -> list[Account]:
        """The searches that have more to offer."""
        return [each for each in self.accounts.values() if each.estimate]

    @property
    def racers(self) -> list[Account]:
        """Those that may still prove a higher bound."""
        return [each for each in self.alive if each.estimate and each.estimate.bound is not None]

    def review(self, solve_state: SolveState) -> None:
        """Ask each search where it is heading, and share out the work by that."""
        for each in self.accounts.values():
            each.estimate = each.search.estimate(solve_state)
            each.share = params.helper_share if each.estimate else 0.0
        timely = [
            each for each in self.racers if each.step <= max(self.done, params.long_task_work)
        ]
        speeds = {each: each.work_in_race(solve_state) ** -2 for each in timely or self.racers}
        for each in self.racers:
            each.share = max(speeds.get(each, 0.0) / sum(speeds.values()), params.least_share)

    def choose(
        self, solve_state: SolveState, is_busy: bool, has_idle_worker: bool
    ) -> Account | None:
        """Whose task goes next: the search with the most credit, of those that can afford one."""
        for each in sorted(self.alive, key=lambda each: (-each.credit, -each.share)):
            if not each.waiting and not has_idle_worker and each in self.racers:
                return None  # its next task must not queue behind the others'
            if each.waiting and self._can_afford(each, solve_state):
                return each
        ready = (each for each in self.racers or self.alive if each.waiting and not is_busy)
        return max(ready, key=lambda each: each.share, default=None)

    def _can_afford(self, account: Account, solve_state: SolveState) -> bool:
        """A long task may hold a worker that another search would use better."""
        step = account.step
        if not self.racers:
            return True
        if account is max(self.racers, key=lambda each: each.share, default=None):
            return step <= max(self.done, solve_state.task_work) or len(self.racers) == 1
        if account.share <= params.least_share:
            return step <= 2 * account.credit
        return step <= max(
            params.short_task_share * self.done, solve_state.task_work, 2 * account.credit
        )

    def charge(self, search: Search, work: float, task_work: float) -> None:
        """Count work on a search: a task's expected work, and at its end the difference."""
        shares = sum(each.share for each in self.accounts.values()) or 1.0
        self.accounts[search].spent += work
        self.accounts[search].credit -= work
        for each in self.accounts.values():
            most = params.most_credit * max(each.step, task_work, abs(work))
            each.credit = max(min(each.credit + work * each.share / shares, most), -most)

    def note(self, search: Search, work: float) -> None:
        """A task of this much work has ended."""
        account = self.accounts[search]
        self.done += work
        if search.bound > (account.bounds[-1] if account.bounds else 0.0):
            if all(search.bound >= other.bound for other in self.accounts):
                account.spent_when_best = account.spent
            account.works.append(max([account.spent, *account.works[-1:]]))
            account.bounds.append(search.bound)

    def work_left(self, solve_state: SolveState) -> float:
        """The least work in which one of the searches is expected to prove the gap."""
        works = (each.work_until(solve_state.target, solve_state) for each in self.racers)
        return min(works, default=math.inf)
