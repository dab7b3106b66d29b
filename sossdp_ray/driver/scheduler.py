"""Race the searches: most work goes to the one that is expected to close the gap soonest.

Each search has a *share*, and earns that part of all the work done as *credit*. Its own work is
taken off its credit, and the search with the most credit goes next. No clock is read, so the same
messages in the same order give the same choices.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from sossdp_ray.model.contract import Outlook, Search, Standing

LEAST_SHARE = 0.05  # of a search that seems to be losing
HELPER_SHARE = 0.3  # of one that proves no bound
AIM = 0.2  # the searches race for this share of the gap that is left, or else for the target
NEAR_AIM, NEAR_FACTOR = 0.6, 6.0  # or for this share, whose work counts so many times
USUAL_POWER = 1.0  # until it is measured, a gap is taken to fall as work^-power
POWERS = 0.1, 4.0
SHORT_TASK = 0.25  # of the work so far; a longer task must be saved up for
TRUST = 4.0  # times its work so far: the most that a trusted search is taken to need
LONG_TASK = 5.0  # of work; a search with a longer one cannot lead until as much has been done
LEAST_WORK, MOST_FACTOR = 1e-6, 1e12  # which keep the estimates in range
MOST_CREDIT = 3  # in tasks, so that a search that had none for a while cannot then take over


@dataclass(eq=False)
class Account:
    search: Search
    spent: float = 0.0  # with the expected work of its running tasks
    spent_when_best: float = 0.0  # when it last raised the bound of the whole solve
    credit: float = 0.0
    share: float = 0.0
    outlook: Outlook | None = None  # None once the search can do no more
    works: list[float] = field(default_factory=list)  # with `bounds`: when it reached each
    bounds: list[float] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        return self.outlook.waiting if self.outlook else 0

    @property
    def step(self) -> float:
        return self.outlook.step if self.outlook else 0.0

    def work_in_race(self, standing: Standing) -> float:
        """What it needs to close most of the gap; capped if it leads and `may_leap`."""
        far, near = _goal(standing, AIM), _goal(standing, NEAR_AIM)
        work = min(self.work_until(far, standing), NEAR_FACTOR * self.work_until(near, standing))
        if self.outlook and self.outlook.may_leap and 0 < standing.bound <= self.search.bound:
            return min(work, max(TRUST * self.spent, LEAST_WORK))
        return work

    def work_until(self, goal: float, standing: Standing) -> float:
        """The work that it is expected to need for a bound of `goal`."""
        outlook, cost = self.outlook, standing.cost
        if outlook is None or outlook.bound is None:
            return math.inf
        if outlook.bound < goal:
            return self._by_trend(outlook.bound, outlook.work + outlook.step, goal, cost)
        overdue = self.spent - self.spent_when_best  # hopes that have come to nothing so far
        promised = max(outlook.work, outlook.step, overdue, LEAST_WORK)
        if 0 < standing.bound <= self.search.bound < goal:  # the leader may gain on the way
            return min(promised, self._by_trend(self.search.bound, outlook.step, goal, cost))
        return promised

    def _by_trend(self, bound: float, ahead: float, goal: float, cost: float) -> float:
        """The work until `goal`, if the work `ahead` proves `bound` and the gap falls as so far."""
        work, gap = self.spent + ahead, cost - bound
        power, earlier = USUAL_POWER, bisect_right(self.works, work / 3) - 1
        if earlier >= 0 and self.bounds[earlier] < cost:
            fallen = math.log((cost - self.bounds[earlier]) / gap)
            power = min(max(fallen / math.log(3), POWERS[0]), POWERS[1])
        factor = gap / max(cost - goal, gap / MOST_FACTOR)
        return max(work * factor ** (1 / power) - self.spent, LEAST_WORK)


def _goal(standing: Standing, share: float) -> float:
    """The bound that leaves this share of the gap, or else the target."""
    if math.isinf(standing.target):
        return standing.target
    return min(standing.target, standing.cost - share * (standing.cost - standing.bound))


class Scheduler:
    def __init__(self, searches: list[Search]) -> None:
        self.accounts = {search: Account(search) for search in searches}
        self.done = 0.0  # the work of all the tasks that have ended

    @property
    def waiting(self) -> int:
        return sum(each.waiting for each in self.accounts.values())

    @property
    def racers(self) -> list[Account]:
        """The searches that may still prove a higher bound."""
        alive = self.accounts.values()
        return [each for each in alive if each.outlook and each.outlook.bound is not None]

    def review(self, standing: Standing) -> None:
        """Ask each search where it is heading, and share out the work by that."""
        for each in self.accounts.values():
            each.outlook = each.search.outlook(standing)
            each.share = HELPER_SHARE if each.outlook else 0.0
        timely = [each for each in self.racers if each.step <= max(self.done, LONG_TASK)]
        speeds = {each: each.work_in_race(standing) ** -2 for each in timely or self.racers}
        for each in self.racers:
            each.share = max(speeds.get(each, 0.0) / sum(speeds.values()), LEAST_SHARE)

    def choose(self, standing: Standing, is_busy: bool, has_idle_worker: bool) -> Account | None:
        """Whose task goes next: the search with the most credit, of those that can afford one."""
        alive = (each for each in self.accounts.values() if each.outlook)
        for each in sorted(alive, key=lambda each: (-each.credit, -each.share)):
            if not each.waiting and not has_idle_worker and each in self.racers:
                return None  # its next task must not queue behind the others'
            if each.waiting and self._can_afford(each, standing):
                return each
        ready = (each for each in self.racers if each.waiting and not is_busy)
        return max(ready, key=lambda each: each.share, default=None)

    def _can_afford(self, account: Account, standing: Standing) -> bool:
        """A long task may hold a worker that another search would use better."""
        step = account.step
        if account is max(self.racers, key=lambda each: each.share, default=None):
            return step <= max(self.done, standing.piece) or len(self.racers) == 1
        if account.share <= LEAST_SHARE:
            return step <= 2 * account.credit
        return step <= max(SHORT_TASK * self.done, standing.piece, 2 * account.credit)

    def charge(self, search: Search, work: float, piece: float) -> None:
        """Count work on a search: a task's expected work, and at its end the difference."""
        shares = sum(each.share for each in self.accounts.values()) or 1.0
        self.accounts[search].spent += work
        self.accounts[search].credit -= work
        for each in self.accounts.values():
            most = MOST_CREDIT * max(each.step, piece, abs(work))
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

    def work_left(self, standing: Standing) -> float:
        """The least work in which one of the searches is expected to prove the gap."""
        works = (each.work_until(standing.target, standing) for each in self.racers)
        return min(works, default=math.inf)
