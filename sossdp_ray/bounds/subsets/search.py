"""The subset bound as a search: it splits, makes a pass over the subsets, and splits more coarsely.

On large data the first pass is a *sketch*: one round of the SDP on each small subset of an untried
split, so that a bound comes early. It goes on as a *draft*, with cuts, while a stronger pass is far
from its end.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.sdp.admm import round_work
from sossdp_ray.bounds.subsets.choosing import PartitionChoice, SplitTask, split_work
from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.bounds.subsets.passes import Pass, Role, expected_work
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.settings import LEAST_GAP, Settings
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    Search,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.records import relative_gap
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import CLUSTERS_ALIKE, ONLY_FORBIDS, Scope
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

SPLIT = -1  # in place of a subset's leader


class SubsetSearch(Search):
    method = "subsets"
    # It keeps the cannot-links that lie inside a subset.
    scope = Scope(
        relaxes={
            Primitive.CANNOT_LINKS: ONLY_FORBIDS,
            Primitive.FAR_PAIRS: ONLY_FORBIDS,
            Primitive.LINEAR_LIMIT: ONLY_FORBIDS,
            **CLUSTERS_ALIKE,
        },
        geometries=(Geometry.COORDINATES, Geometry.FEATURE_SPACE),
    )

    def __init__(self, instance: Instance, passes: list[Pass], is_forced: bool) -> None:
        self.instance = instance
        self.is_forced = is_forced
        self.passes = passes  # the latest, and the strongest before it
        self._choice = PartitionChoice()  # how far the next split has got
        self._splitting: int | None = None  # the task that is at it
        self._running: dict[int, Pass] = {}  # by task
        self._is_spent = False
        self._split_size = machine.equal_node(6 * instance.points.nbytes)  # as a task's `size`

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "SubsetSearch | None":
        is_wanted = settings.method == "auto"
        is_forced = settings.method == cls.method
        return cls(instance, [], is_forced) if is_forced or is_wanted else None

    @property
    def bound(self) -> float:
        return max((each.bound for each in self.passes), default=0.0)

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return KernelSet.EIGENVECTORS, *heuristic_kernels(self.instance), KernelSet.SDP

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        ahead = self._estimate_beyond_draft(solve_state)
        if ahead:
            ahead = replace(ahead, work=ahead.work * self._hardness(solve_state))
        due = self._due_draft(solve_state, ahead)
        now = due.estimate(solve_state.target) if due else ahead
        draft = self._draft(solve_state)
        aim = (
            draft.estimate(solve_state.target)
            if draft and _goes_first(draft, solve_state)
            else ahead
        )
        return replace(now, bound=aim.bound, work=aim.work) if now and aim else now

    def _estimate_beyond_draft(self, solve_state: SolveState) -> SearchEstimate | None:
        if solve_state.labels is None:
            return None
        if latest := self._open_pass(solve_state):
            return latest.estimate(solve_state.target)
        size, most = self._sizes(solve_state)
        is_needless = self._has_tree(solve_state) and len(self.instance) < params.least_points
        if self._is_spent or is_needless or not 0 < size <= most:
            return None
        return (
            self._sketch_estimate(solve_state, size)
            if self._wants_sketch
            else self._split_estimate(solve_state, size)
        )

    def _sketch_estimate(self, solve_state: SolveState, size: int) -> SearchEstimate:
        return SearchEstimate(
            waiting=self._splitting is None,
            size=self._split_size,
            step=split_work(self.instance) / 2,
            bound=(1 - params.sketch_gap) * solve_state.cost,
            work=len(self.instance) / size * expected_work(size, self.instance.k, 1),
        )

    def _split_estimate(self, solve_state: SolveState, size: int) -> SearchEstimate:
        """Only the first split may be hoped to win, at longer odds for a large k or tight gap."""
        n = len(self.instance)
        k = self.instance.k
        splitting = split_work(self.instance)
        bound = self.bound
        work = 0.0
        is_first = all(each.role is not Role.FULL for each in self.passes)
        if is_first and self._choice.may_win:
            gap = max(relative_gap(solve_state.cost, solve_state.target), LEAST_GAP)
            odds = max((k / params.easy_clusters) ** 3 * (params.easy_gap / gap) ** 0.5, 1.0)
            bound = solve_state.target
            work = odds * (3 * splitting + n / size * expected_work(size, k))
        return SearchEstimate(
            waiting=self._splitting is None,
            size=self._split_size,
            step=splitting * max(k / 2, 1),
            bound=bound,
            work=work,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        if solve_state.labels is None:
            return None
        estimate = self._estimate_beyond_draft(solve_state)
        if chosen := self._due_draft(solve_state, estimate) or self._open_pass(solve_state):
            if task := chosen.next_task(number, solve_state.labels, solve_state.target):
                self._running[number] = chosen
            return task
        if not estimate:
            return None
        self._splitting = number
        size, most = self._sizes(solve_state)
        return SplitTask(
            id=number,
            size=estimate.size,
            work=estimate.step,
            labels=solve_state.labels,
            target=solve_state.target,
            smallest=size,
            most=most,
            least_of_a_loser=self._least_of_a_loser(most),
            largest=solve_state.largest,
            has_tree=self._has_tree(solve_state),
            is_sketch=self._wants_sketch,
            choice=self._choice,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        if proved.task != self._splitting:
            self._running[proved.task].improve(proved, evidence)

    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        if finished.proved.task != self._splitting:
            return self._running.pop(finished.proved.task).finish(finished, target)
        self._splitting = None
        self._choice = finished.outcome
        if self._choice.is_final:
            if (plan := self._choice.plan) is None:
                self._is_spent = True
            else:
                self.passes = [Pass.of(self.instance, plan), *filter(None, [self._strongest])]
            self._choice = PartitionChoice()
        return None

    def drop(self, task: int, again: bool) -> None:
        if task == self._splitting:
            self._splitting = None
            self._is_spent = not again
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
        is_root_slow = (
            n > params.sketch_beyond_points
            or round_work(n, self.instance.k) > params.slow_round_work
        )
        return (
            not self.passes
            and is_root_slow
            and (self.is_forced or d > params.sketch_beyond_columns)
        )

    def _open_pass(self, solve_state: SolveState) -> Pass | None:
        """The latest pass, unless it is over or cannot beat what is proved."""
        if not self.passes or self._splitting is not None or self._choice.tried:
            return None
        latest = self.passes[0]
        is_open = latest.is_running or latest.may_beat(solve_state.bound)
        return latest if is_open and latest.role is not Role.DRAFT else None

    def _hardness(self, solve_state: SolveState) -> float:
        """On the usual rounds of a pass: the more a draft has left open, the more they will be."""
        drafts = (each for each in self.passes if each.role is Role.DRAFT)
        left = max((solve_state.cost - each.bound for each in drafts), default=0.0)
        easy = params.draft_easy_ratio * (solve_state.cost - solve_state.target)
        return min(left / easy, params.most_rounds_factor) if left > easy > 0 else 1.0

    def _draft(self, solve_state: SolveState) -> Pass | None:
        """The draft, if it has work left that may raise the bound."""
        drafts = (each for each in self.passes if each.role is Role.DRAFT)
        return next((d for d in drafts if d.is_running or d.may_beat(solve_state.bound)), None)

    def _due_draft(self, solve_state: SolveState, ahead: SearchEstimate | None) -> Pass | None:
        """The draft, if its next subset should go before the work that is `ahead`."""
        if not (draft := self._draft(solve_state)):
            return None
        is_split_due = ahead and ahead.waiting and not self._open_pass(solve_state)
        if (
            is_split_due
            and solve_state.workers > params.few_workers
            and not draft.may_prove(solve_state.target)
        ):
            return None
        if _goes_first(draft, solve_state):
            return draft
        if not draft.waiting:
            return None if ahead else draft
        if ahead and self._open_pass(solve_state):
            return draft if ahead.work > params.draft_first_ratio * draft.work_left else None
        is_choosing_long = self._splitting is not None and self._choice.tried
        return draft if is_choosing_long or not ahead else None

    def _has_tree(self, solve_state: SolveState) -> bool:
        return not self.is_forced and len(self.instance) <= solve_state.largest

    def _sizes(self, solve_state: SolveState) -> tuple[int, int]:
        """The least and the most points in the next split's subsets."""
        n = len(self.instance)
        has_tree = self._has_tree(solve_state)
        most = min(solve_state.largest // 2, n // 3 if has_tree else n // 2)
        if self.passes and (latest := self.passes[0]).role is Role.FULL:
            return max(4 * n // latest.partition.count, 2 * latest.size), most
        k = self.instance.k
        if self._wants_sketch:
            return min(_sketch_size(n, k, solve_state), most), most
        size = max(params.smallest_subset, params.points_per_cluster * k)
        return size if has_tree else min(size, most), most

    def _least_of_a_loser(self, most: int) -> int:
        drafts = (each.size for each in self.passes if each.role is not Role.FULL)
        return min(int(params.size_after_draft * max(drafts, default=0)), most)


def _goes_first(draft: Pass, solve_state: SolveState) -> bool:
    """No other SDPs would get on as quickly, whether the target is far off or within its reach."""
    is_far = solve_state.cost - draft.bound > params.draft_far_ratio * (
        solve_state.cost - solve_state.target
    )
    return is_far or draft.may_prove(solve_state.target)


def _sketch_size(n: int, k: int, solve_state: SolveState) -> int:
    size = int(np.clip(params.sketch_points_per_cluster * k, *params.sketch_sizes))
    is_long = n / size * round_work(size, k) > params.long_sketch_work
    if is_long and relative_gap(solve_state.cost, solve_state.target) < params.loose_gap:
        size = params.sketch_sizes[0]
    return max(size, params.sketch_least_per_cluster * k)
