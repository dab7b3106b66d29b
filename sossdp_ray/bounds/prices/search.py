"""The price bound as a search: a tree that branches on the number of centres in a box.

A node that is begun has either one task that fits its prices, or the tasks of one cover.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sossdp_ray.bounds.prices.binding import limited_columns, minor_scatters
from sossdp_ray.bounds.prices.cover import Cover, Segment, SegmentResult
from sossdp_ray.bounds.prices.cover_schedule import cover_power
from sossdp_ray.bounds.prices.fitting import DualIterate
from sossdp_ray.bounds.prices.frame import MAX_COLUMNS, Frame, members_of
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.pricing import NodeProgress
from sossdp_ray.bounds.prices.retired import RetiredPrices
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.bounds.prices.tasks import CoverTask, PriceTask, PricingOutcome, setup_work
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.branching_tree import Node, Tree
from sossdp_ray.search.contract import (
    NO_TASK,
    Finished,
    Proved,
    Search,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import CLUSTERS_ALIKE, ONLY_FORBIDS, Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet


@dataclass(eq=False)
class _ActiveNode:
    node: Node
    rules: BoxRules
    warm_from: int
    cover: Cover | None = None
    taken: set[bytes] = field(default_factory=set)  # the keys of the segments that tasks have
    is_fitting: bool = False
    seconds: float = 0.0

    @property
    def waiting(self) -> int:
        if self.cover and self.cover.left:
            return len(self.cover.left) - len(self.taken)
        return int(not self.is_fitting)


class PriceSearch(Search):
    method = "prices"
    # It keeps either a matching of the cannot-links or the limit; see `binding.py`.
    scope = Scope(
        relaxes={
            Primitive.CANNOT_LINKS: ONLY_FORBIDS,
            Primitive.FAR_PAIRS: ONLY_FORBIDS,
            Primitive.LINEAR_LIMIT: ONLY_FORBIDS,
            **CLUSTERS_ALIKE,
        },
        most_columns=MAX_COLUMNS,
    )

    def __init__(self, instance: Instance, tree: Tree) -> None:
        self.instance = instance
        self.tree = tree
        self.frame: Frame | None = None
        self.root: NodeProgress | None = None
        self._boxes: dict[int, Box] = {}  # by the node that was branched on it
        self._active: list[_ActiveNode] = []
        self._running: dict[int, tuple[_ActiveNode, Segment | None]] = {}  # by task
        self._warm_from: dict[int, int] = {}  # node -> task
        self._stuck = min((node.bound for node in tree.nodes if node.final), default=math.inf)
        n = len(instance)
        self._step = params.setups_per_task * setup_work(instance)
        groups = min(
            n, params.most_groups, instance.k * params.groups_per_column ** min(self._columns, 16)
        )
        self._fit_work = WORK.fit_expected_group * groups  # of the last task that fitted
        needed = params.bytes_per_point * n + params.bytes_per_coordinate * instance.points.size
        self._size = machine.equal_node(
            needed + params.bytes_per_group * min(n, params.most_groups)
        )

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "PriceSearch | None":
        is_needed = len(instance) > instance.k and settings.wants(cls.method)
        return cls(instance, Tree(settings.order)) if is_needed else None

    @property
    def bound(self) -> float:
        return self.tree.bound

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        fit = KernelSet.SMOOTHED_DUAL, KernelSet.PRICE_FIT
        if self.instance.load_limit:
            return KernelSet.FLOAT64_COVER, *fit, *heuristic_kernels(self.instance)
        return KernelSet.COVER, *fit  # it does not round until the heuristic is ready

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        is_over = not (self._active or self.tree.waiting)
        if is_over or solve_state.labels is None or self._size > solve_state.largest:
            return None
        bound = self.bound
        work = 0.0
        d = self._columns
        if not self.root:
            if self.instance.load_limit:
                d = limited_columns(self._minor_scatters, solve_state.cost, gap=math.inf) or d
            work = (
                WORK.fit_expected_root
                + WORK.fit_expected_point * min(len(self.instance), params.root_most_points)
                + self._step
            )
            work *= WORK.root_limited_factor if self.instance.load_limit else 1
            bound = solve_state.target
            work = work * WORK.root_column_factor ** min(max(d - 4, 0), 12)
        elif (
            d > params.all_boxed_up_to
            and params.coarse_cover_gap < (gap := 1 - bound / solve_state.cost) < 1
        ):
            # Its early covers gain slowly, and the scheduler would take that for the rule.
            coarse = self.root.cover_work * (gap / params.coarse_cover_gap) ** (cover_power(d) / 2)
            bound = solve_state.target
            work = params.finer_covers_factor * coarse
        elif self.frame and (cover := self._roots_cover):
            bound = max(bound, self.frame.bounds.lift(cover.expected_bound))
            expected_gap = max(solve_state.cost - bound, EPSILON * solve_state.cost)
            growth = min((solve_state.cost - self.bound) / expected_gap, params.finer_covers_factor)
            work = max(growth * self.root.cover_work - cover.work, cover.work)
        elif self.frame and len(self.tree.nodes) == 1:  # between covers, the fit gains unseen
            bound = max(bound, min(self.frame.bounds.lift(self.root.in_reach), solve_state.target))
        waiting = self.tree.waiting + sum(each.waiting for each in self._active)
        return SearchEstimate(
            waiting=waiting,
            size=self._size,
            step=self._step if self._has_segment else max(self._step, self._fit_work),
            bound=bound,
            work=work,
            may_leap=len(self.tree.nodes) > 1,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        active = next((each for each in self._active if each.waiting), None)
        if not active and (node := self.tree.pop(min(solve_state.target, self._stuck))):
            active = _ActiveNode(node, self._rules(node), self._warm_from.pop(node.id, NO_TASK))
            self._active.append(active)
        if not active or solve_state.centres is None:
            return None
        work = max(solve_state.task_work, self._step)
        cover = active.cover
        if cover and cover.left and self.frame:
            segment = cover.left[min(cover.left.keys() - active.taken, key=_by_depth)]
            active.taken.add(segment.key)
            has_many_workers = solve_state.workers >= params.many_workers
            if has_many_workers and solve_state.workers > active.waiting:
                work = max(params.work_per_running_task * (len(active.taken) + 3), self._step)
            self._running[number] = active, segment
            return CoverTask(
                id=number,
                size=self._size,
                work=work,
                node=active.node.id,
                frame=self.frame,
                rules=active.rules,
                goal=cover.goal,
                prices=cover.prices,
                segment=segment,
                shares_out=active.waiting <= solve_state.workers + 1,
                probing_work=params.probing_share * work if has_many_workers else 0.0,
            )
        active.is_fitting = True
        self._running[number] = active, None
        progress = self.root
        if progress and active.node.id:
            progress = replace(progress, rounds=0, cold_rounds=0)
        return PriceTask(
            id=number,
            size=self._size,
            work=work,
            warm_from=active.warm_from,
            node=active.node.id,
            frame=self.frame,
            rules=active.rules,
            centres=solve_state.centres,
            cost=solve_state.cost,
            target=solve_state.target,
            progress=progress,
            cover=cover,
            workers=solve_state.workers,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task][0].node, proved.bound, evidence)

    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        active, segment = self._running.pop(finished.proved.task)
        if segment is None:
            return self._finish_fit(active, finished, target)
        pieces: list[SegmentResult] = finished.outcome
        assert active.cover is not None  # the segment is one of its own
        active.taken.remove(segment.key)
        for piece in pieces:
            active.cover.absorb(piece)
        return Summary(kind="cell", node=finished.proved.task, size=len(self.instance))

    def drop(self, task: int, again: bool) -> None:
        active, segment = self._running.pop(task)
        active.is_fitting = False
        if segment:
            active.taken.remove(segment.key)
        if not again and active in self._active:
            self._active.remove(active)

    def key(self, task: int) -> tuple[int, bytes | None]:
        active, segment = self._running[task]
        return active.node.id, segment.key if segment else None

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    def proof(self) -> Arrays:
        assert self.frame is not None  # no bound is proved without one
        return {
            "origin": self.frame.origin,
            "basis": self.frame.basis,
            "members": members_of(self.instance, self.frame),
            "pair_count": np.array([len(self.frame.pairs)]),
            **self._branchings(),
            **self._tilt(self.frame),
        }

    def arrays(self) -> Arrays:
        arrays = {**self.tree.arrays(), **self._branchings()}
        if self.frame and self.root:
            arrays |= {**self.frame.arrays(), **self.root.iterate.arrays()}
        for active in self._active:
            named = active.cover.arrays().items() if active.cover else ()
            arrays |= {f"cover-{active.node.id}/{name}": array for name, array in named}
        return arrays

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> Search:
        if "first_children" not in saved:
            return RetiredPrices.restored(instance, saved)
        search = cls(instance, Tree.restored(saved.settings.order, saved))
        search.frame = frame = Frame.restored(instance, saved) if "origin" in saved else None
        d = search._columns
        inner = np.flatnonzero(search.tree.first_children() >= 0).tolist()
        corners = saved.reals("boxes", (len(inner), 2, d), -1e30, 1e30)
        counts = saved.indices("counts", (len(inner),), end=instance.k + 1).tolist()
        for number, (low, high), count in zip(inner, corners, counts, strict=True):
            search._boxes[number] = Box(low, high, count)
        if frame is None:
            saved.require("origin", not inner and not search.bound)
            return search
        n = len(members_of(instance, frame))
        search.root = NodeProgress(
            DualIterate.restored(n, d, saved), proved=frame.bounds.lower(search.bound)
        )
        for node in search.tree.nodes:
            if "prices" in (own := saved.within(f"cover-{node.id}")) and search.tree.take(node):
                rules = search._rules(node)
                search._active.append(
                    _ActiveNode(node, rules, NO_TASK, Cover.restored(n, d, rules, own))
                )
        return search

    @property
    def _columns(self) -> int:
        return self.frame.columns if self.frame else int(self.instance.points.shape[1])

    @cached_property
    def _minor_scatters(self) -> Floats:
        return minor_scatters(self.instance)

    @property
    def _has_segment(self) -> bool:
        return any(each.cover and each.cover.left for each in self._active)

    @property
    def _roots_cover(self) -> Cover | None:
        return self._active[0].cover if self._active and len(self.tree.nodes) == 1 else None

    def _finish_fit(
        self, active: _ActiveNode, finished: Finished[PricingOutcome], target: float
    ) -> Summary | None:
        task = finished.proved.task
        outcome = finished.outcome
        node = active.node
        self.frame = outcome.frame
        self.root = outcome.progress or self.root
        self._fit_work = finished.work
        active.rules = self._rules(node)  # the root's were made before the frame
        active.is_fitting = False
        active.cover = outcome.cover
        active.warm_from = task
        if finished.is_paused and node.bound < target:
            active.seconds += finished.seconds
            return None
        self._active.remove(active)
        if node.bound < target and outcome.box:
            self._boxes[node.id] = outcome.box
            self._warm_from |= {child.id: task for child in self.tree.branch(node)}
        elif node.bound < target and outcome.is_settled:
            node.final = True
            self._stuck = min(self._stuck, node.bound)
        elif node.bound < target:  # by the clustering that it found, which may not be taken
            self.tree.push(node)
        return Summary(
            kind="prices",
            node=node.id,
            size=len(self.instance),
            parent=node.parent,
            depth=node.depth,
            bound=node.bound,
            rounds=outcome.rounds,
            earlier_seconds=active.seconds,
        )

    def _rules(self, node: Node) -> BoxRules:
        rules = BoxRules.none(self._columns)
        for above, is_first in self.tree.path(node):
            rules = rules.and_also(self._boxes[above], is_at_most=is_first)
        return rules

    def _tilt(self, frame: Frame) -> Arrays:
        """For a unit of load, and weights that do not sum to 1."""
        if frame.tilt is None or not self.instance.load_limit:
            return {}
        return {
            "tilt": np.array([frame.tilt * frame.weight / self.instance.load_limit.loads.sum()])
        }

    def _branchings(self) -> Arrays:
        boxes = [self._boxes[node] for node in sorted(self._boxes)]
        corners = np.array([(box.low, box.high) for box in boxes])
        return {
            "first_children": self.tree.first_children(),
            "boxes": corners.reshape(len(boxes), 2, self._columns),
            "counts": np.array([box.count for box in boxes], np.int64),
        }


def _by_depth(key: bytes) -> tuple[int, bytes]:
    """The segment that begins nearest the top is likely the longest, and so goes first."""
    return len(key), key
