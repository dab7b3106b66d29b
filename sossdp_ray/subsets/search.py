"""The subset bound as a search: it splits, makes a pass over the subsets, and splits more coarsely.

On large data the first pass is a *sketch*: one round of the SDP on each small subset of an untried
split, so that a bound comes early. It goes on as a *draft*, with cuts, while a stronger pass is far
from its end.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.model.contract import Finished, Outlook, Proved, Standing, Summary, Task
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.records import relative_gap
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import LEAST_GAP, Settings
from sossdp_ray.sdp.admm import round_work
from sossdp_ray.subsets.choosing import Choice, SplitTask, split_work
from sossdp_ray.subsets.passes import LOOSE_GAP, Pass, Role, expected_work
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays

SUBSETS_FROM = 900  # points; below this the root is about as quick as any split
SMALLEST_SUBSET = 200  # points, and at least POINTS_PER_CLUSTER for each cluster
POINTS_PER_CLUSTER = 20
FEW_COLUMNS = 8  # up to these, prices give a first bound sooner than a sketch
SKETCH_FROM = 2000  # points; up to here the root soon gives a bound,
SLOW_ROUND = 2.0  # unless k is so large that its first round takes this much work
SKETCH_PER_CLUSTER = 100  # points in a sketch's subset,
SKETCH_SIZES = 400, 800  # within these, up to which a round's work for each point hardly grows,
LEAST_PER_CLUSTER = 4  # but at least this many for each cluster
LONG_SKETCH = 25.0  # of work; beyond it, one that cannot prove the gap has the least of those sizes
BEYOND_DRAFT = 1.5  # times a draft's size: the least of a later split that does not win
SKETCH_GAP = 0.1  # about what a sketch leaves
EASY_CLUSTERS, EASY_GAP = 3, 1e-3  # beyond these, the odds grow that no split wins
DRAFT_FROM = 2.0  # times its own work: what a stronger pass must have left for a draft to go first
FAR = 30  # times the gap asked for; while a draft leaves more, no stronger pass will end soon
EASY_DRAFT, MOST_HARDNESS = 6, 4.0  # the former in times the gap asked for
FEW_WORKERS = 3  # beyond these, one can be spared to choose a split while a draft is far off
SPLIT = -1  # in place of a subset's leader


class SubsetSearch:
    method: ClassVar[str] = "subsets"

    def __init__(self, instance: Instance, passes: list[Pass], is_forced: bool) -> None:
        self.instance, self.is_forced = instance, is_forced
        self.passes = passes  # the latest, and the strongest before it
        self._choice = Choice()  # how far the next split has got
        self._splitting: int | None = None  # the task that is at it
        self._running: dict[int, Pass] = {}  # by task
        self._is_spent = False
        self._split_size = machine.equal_node(6 * instance.points.nbytes)  # as a task's `size`

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "SubsetSearch | None":
        is_wanted = settings.method == "auto"
        is_forced = settings.method == cls.method
        return cls(instance, [], is_forced) if is_forced or is_wanted else None

    @property
    def bound(self) -> float:
        return max((each.bound for each in self.passes), default=0.0)

    def outlook(self, standing: Standing) -> Outlook | None:
        ahead = self._outlook_beyond_draft(standing)
        if ahead:
            ahead = replace(ahead, work=ahead.work * self._hardness(standing))
        due = self._due_draft(standing, ahead)
        now = due.outlook(standing.target) if due else ahead
        draft = self._draft(standing)
        aim = draft.outlook(standing.target) if draft and _goes_first(draft, standing) else ahead
        return replace(now, bound=aim.bound, work=aim.work) if now and aim else now

    def _outlook_beyond_draft(self, standing: Standing) -> Outlook | None:
        if standing.labels is None:
            return None
        if latest := self._open_pass(standing):
            return latest.outlook(standing.target)
        size, most = self._sizes(standing)
        is_needless = self._has_tree(standing) and len(self.instance) < SUBSETS_FROM
        if self._is_spent or is_needless or not 0 < size <= most:
            return None
        return (
            self._sketch_outlook(standing, size)
            if self._wants_sketch
            else self._split_outlook(standing, size)
        )

    def _sketch_outlook(self, standing: Standing, size: int) -> Outlook:
        return Outlook(
            waiting=self._splitting is None,
            size=self._split_size,
            step=split_work(self.instance) / 2,
            bound=(1 - SKETCH_GAP) * standing.cost,
            work=len(self.instance) / size * expected_work(size, self.instance.k, 1),
        )

    def _split_outlook(self, standing: Standing, size: int) -> Outlook:
        """Only the first split may be hoped to win, at longer odds for a large k or tight gap."""
        n, k, splitting = len(self.instance), self.instance.k, split_work(self.instance)
        bound, work = self.bound, 0.0
        is_first = all(each.role is not Role.FULL for each in self.passes)
        if is_first and self._choice.may_win:
            gap = max(relative_gap(standing.cost, standing.target), LEAST_GAP)
            odds = max((k / EASY_CLUSTERS) ** 3 * (EASY_GAP / gap) ** 0.5, 1.0)
            bound, work = (
                standing.target,
                odds * (3 * splitting + n / size * expected_work(size, k)),
            )
        return Outlook(
            waiting=self._splitting is None,
            size=self._split_size,
            step=splitting * max(k / 2, 1),
            bound=bound,
            work=work,
        )

    def next_task(self, number: int, standing: Standing) -> Task | None:
        if standing.labels is None:
            return None
        outlook = self._outlook_beyond_draft(standing)
        if chosen := self._due_draft(standing, outlook) or self._open_pass(standing):
            if task := chosen.next_task(number, standing.labels, standing.target):
                self._running[number] = chosen
            return task
        if not outlook:
            return None
        self._splitting, (size, most) = number, self._sizes(standing)
        return SplitTask(
            id=number,
            size=outlook.size,
            work=outlook.step,
            labels=standing.labels,
            target=standing.target,
            smallest=size,
            most=most,
            least_of_a_loser=self._least_of_a_loser(most),
            largest=standing.largest,
            has_tree=self._has_tree(standing),
            is_sketch=self._wants_sketch,
            choice=self._choice,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        if proved.task != self._splitting:
            self._running[proved.task].improve(proved, evidence)

    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        if finished.proved.task != self._splitting:
            return self._running.pop(finished.proved.task).finish(finished, target)
        self._splitting, self._choice = None, finished.outcome
        if self._choice.is_final:
            if (plan := self._choice.plan) is None:
                self._is_spent = True
            else:
                self.passes = [Pass.of(self.instance, plan), *filter(None, [self._strongest])]
            self._choice = Choice()
        return None

    def drop(self, task: int, again: bool) -> None:
        if task == self._splitting:
            self._splitting, self._is_spent = None, not again
        else:
            self._running.pop(task).drop(task, again)

    def key(self, task: int) -> object:
        if task == self._splitting:
            return SPLIT
        return self._running[task].role, self._running[task].key(task)

    def evidence(self) -> Indices:
        return np.array([n for each in self.passes for n in each.evidence().tolist()], np.int64)

    def leaves(self) -> Indices:
        return self._strongest.evidence() if self._strongest else self.evidence()

    def proof(self) -> Arrays:
        return self._strongest.proof() if self._strongest else {}

    def arrays(self) -> Arrays:
        named = (each.arrays().items() for each in self.passes)
        return {f"{at}/{name}": array for at, items in enumerate(named) for name, array in items}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "SubsetSearch":
        # Before version 3, a search was one pass.
        places = (each for each in (saved, saved.within("0"), saved.within("1")) if "plan" in each)
        passes = [Pass.restored(instance, each) for each in places]
        return cls(instance, passes, saved.settings.method == cls.method)

    @property
    def _strongest(self) -> Pass | None:
        return max(self.passes, key=lambda each: each.bound, default=None)

    @property
    def _wants_sketch(self) -> bool:
        n, d = self.instance.points.shape
        is_root_slow = n > SKETCH_FROM or round_work(n, self.instance.k) > SLOW_ROUND
        return not self.passes and is_root_slow and (self.is_forced or d > FEW_COLUMNS)

    def _open_pass(self, standing: Standing) -> Pass | None:
        """The latest pass, unless it is over or cannot beat what is proved."""
        if not self.passes or self._splitting is not None or self._choice.tried:
            return None
        latest = self.passes[0]
        is_open = latest.is_running or latest.may_beat(standing.bound)
        return latest if is_open and latest.role is not Role.DRAFT else None

    def _hardness(self, standing: Standing) -> float:
        """On the usual rounds of a pass: the more a draft has left open, the more they will be."""
        drafts = (each for each in self.passes if each.role is Role.DRAFT)
        left = max((standing.cost - each.bound for each in drafts), default=0.0)
        easy = EASY_DRAFT * (standing.cost - standing.target)
        return min(left / easy, MOST_HARDNESS) if left > easy > 0 else 1.0

    def _draft(self, standing: Standing) -> Pass | None:
        """The draft, if it has work left that may raise the bound."""
        drafts = (each for each in self.passes if each.role is Role.DRAFT)
        return next((d for d in drafts if d.is_running or d.may_beat(standing.bound)), None)

    def _due_draft(self, standing: Standing, ahead: Outlook | None) -> Pass | None:
        """The draft, if its next subset should go before the work that is `ahead`."""
        if not (draft := self._draft(standing)):
            return None
        is_split_due = ahead and ahead.waiting and not self._open_pass(standing)
        if is_split_due and standing.workers > FEW_WORKERS and not draft.may_prove(standing.target):
            return None
        if _goes_first(draft, standing):
            return draft
        if not draft.waiting:
            return None if ahead else draft
        if ahead and self._open_pass(standing):
            return draft if ahead.work > DRAFT_FROM * draft.work_left else None
        is_choosing_long = self._splitting is not None and self._choice.tried
        return draft if is_choosing_long or not ahead else None

    def _has_tree(self, standing: Standing) -> bool:
        return not self.is_forced and len(self.instance) <= standing.largest

    def _sizes(self, standing: Standing) -> tuple[int, int]:
        """The least and the most points in the next split's subsets."""
        n, has_tree = len(self.instance), self._has_tree(standing)
        most = min(standing.largest // 2, n // 3 if has_tree else n // 2)
        if self.passes and (latest := self.passes[0]).role is Role.FULL:
            return max(4 * n // latest.partition.count, 2 * latest.size), most
        k = self.instance.k
        if self._wants_sketch:
            return min(_sketch_size(n, k, standing), most), most
        size = max(SMALLEST_SUBSET, POINTS_PER_CLUSTER * k)
        return size if has_tree else min(size, most), most

    def _least_of_a_loser(self, most: int) -> int:
        drafts = (each.size for each in self.passes if each.role is not Role.FULL)
        return min(int(BEYOND_DRAFT * max(drafts, default=0)), most)


def _goes_first(draft: Pass, standing: Standing) -> bool:
    """No other SDPs would get on as quickly, whether the target is far off or within its reach."""
    is_far = standing.cost - draft.bound > FAR * (standing.cost - standing.target)
    return is_far or draft.may_prove(standing.target)


def _sketch_size(n: int, k: int, standing: Standing) -> int:
    size = int(np.clip(SKETCH_PER_CLUSTER * k, *SKETCH_SIZES))
    is_long = n / size * round_work(size, k) > LONG_SKETCH
    if is_long and relative_gap(standing.cost, standing.target) < LOOSE_GAP:
        size = SKETCH_SIZES[0]
    return max(size, LEAST_PER_CLUSTER * k)
