"""The price bound as a search: a tree that branches on the number of centres in a box.

A node that is begun has either one task that fits its prices, or the tasks of one cover.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.model.contract import (
    NO_TASK,
    Finished,
    Outlook,
    Proved,
    Search,
    Standing,
    Summary,
    Task,
)
from sossdp_ray.model.instance import EPSILON, Floats, Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.model.tree import Node, Tree
from sossdp_ray.prices.binding import limited_columns, minor_scatters
from sossdp_ray.prices.coarsening import MOST_GROUPS
from sossdp_ray.prices.cover import BOXED_UP_TO, Cover, Piece, Stretch
from sossdp_ray.prices.fitting import DualIterate
from sossdp_ray.prices.frame import MAX_COLUMNS, Frame, members_of
from sossdp_ray.prices.pacing import FAR_GAP, cover_power
from sossdp_ray.prices.pricing import Effort
from sossdp_ray.prices.retired import RetiredPrices
from sossdp_ray.prices.rules import Box, Rules
from sossdp_ray.prices.tasks import CoverTask, NodeOutcome, PriceTask, setup_work
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays

BYTES_PER_POINT, BYTES_PER_COORDINATE, BYTES_PER_GROUP = 150, 60, 3000
SETUPS_PER_TASK = 5  # the least work of a task, in setups
MANY_WORKERS = 8  # from these on, a cover's tasks are short while it has too few, and grow
RUNNING_WORK = 0.002  # by this for each that runs, or the driver could not keep up
PROBING = 0.15  # of such a task's work, on each stretch that it leaves
FIRST_WORK, POINT_WORK = 0.05, 1e-5  # expected of a root in the plane, and for each point up to
PLAIN_POINTS = 20_000  # this many
LIMITED_FACTOR = 5  # on that, under limits on load
COLUMN_FACTOR = 1.8  # by which each further column is expected to raise that
GROUP_WORK, GROUP_FACTOR = 1e-5, 4.0  # of a first fit for each group; its groups for each column
LAST_COVERS = 8  # times the last coarse cover's work: about that of all the finer ones


@dataclass(eq=False)
class _Begun:
    node: Node
    rules: Rules
    warm_from: int
    cover: Cover | None = None
    taken: set[bytes] = field(default_factory=set)  # the keys of the stretches that tasks have
    is_fitting: bool = False
    seconds: float = 0.0

    @property
    def waiting(self) -> int:
        if self.cover and self.cover.left:
            return len(self.cover.left) - len(self.taken)
        return int(not self.is_fitting)


class PriceSearch:
    method: ClassVar[str] = "prices"

    def __init__(self, instance: Instance, tree: Tree) -> None:
        self.instance, self.tree = instance, tree
        self.frame: Frame | None = None
        self.root: Effort | None = None
        self._boxes: dict[int, Box] = {}  # by the node that was branched on it
        self._begun: list[_Begun] = []
        self._running: dict[int, tuple[_Begun, Stretch | None]] = {}  # by task
        self._warm_from: dict[int, int] = {}  # node -> task
        self._stuck = min((node.bound for node in tree.nodes if node.final), default=math.inf)
        n, self._step = len(instance), SETUPS_PER_TASK * setup_work(instance)
        groups = min(n, MOST_GROUPS, instance.k * GROUP_FACTOR ** min(self._columns, 16))
        self._fit_work = GROUP_WORK * groups  # of the last task that fitted
        needed = BYTES_PER_POINT * n + BYTES_PER_COORDINATE * instance.points.size
        self._size = machine.equal_node(needed + BYTES_PER_GROUP * min(n, MOST_GROUPS))

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "PriceSearch | None":
        applies = instance.points.shape[1] <= MAX_COLUMNS and len(instance) > instance.k
        return (
            cls(instance, Tree(settings.order)) if applies and settings.wants(cls.method) else None
        )

    @property
    def bound(self) -> float:
        return self.tree.bound

    def outlook(self, standing: Standing) -> Outlook | None:
        is_over = not (self._begun or self.tree.waiting)
        if is_over or standing.labels is None or self._size > standing.largest:
            return None
        bound, work, d = self.bound, 0.0, self._columns
        if not self.root:
            if self.instance.sizes:
                d = limited_columns(self._minor_scatters, standing.cost, gap=math.inf) or d
            work = FIRST_WORK + POINT_WORK * min(len(self.instance), PLAIN_POINTS) + self._step
            work *= LIMITED_FACTOR if self.instance.sizes else 1
            bound, work = standing.target, work * COLUMN_FACTOR ** min(max(d - 4, 0), 12)
        elif d > BOXED_UP_TO and FAR_GAP < (gap := 1 - bound / standing.cost) < 1:
            # Its early covers gain slowly, and the scheduler would take that for the rule.
            coarse = self.root.cover_work * (gap / FAR_GAP) ** (cover_power(d) / 2)
            bound, work = standing.target, LAST_COVERS * coarse
        elif self.frame and (cover := self._roots_cover):
            bound = max(bound, self.frame.lift(cover.hope))
            hoped_gap = max(standing.cost - bound, EPSILON * standing.cost)
            growth = min((standing.cost - self.bound) / hoped_gap, LAST_COVERS)
            work = max(growth * self.root.cover_work - cover.work, cover.work)
        elif self.frame and len(self.tree.nodes) == 1:  # between covers, the fit gains unseen
            bound = max(bound, min(self.frame.lift(self.root.in_reach), standing.target))
        waiting = self.tree.waiting + sum(each.waiting for each in self._begun)
        return Outlook(
            waiting=waiting,
            size=self._size,
            step=self._step if self._has_stretch else max(self._step, self._fit_work),
            bound=bound,
            work=work,
            may_leap=len(self.tree.nodes) > 1,
        )

    def next_task(self, number: int, standing: Standing) -> Task | None:
        begun = next((each for each in self._begun if each.waiting), None)
        if not begun and (node := self.tree.pop(min(standing.target, self._stuck))):
            begun = _Begun(node, self._rules(node), self._warm_from.pop(node.id, NO_TASK))
            self._begun.append(begun)
        if not begun or standing.centres is None:
            return None
        work, cover = max(standing.piece, self._step), begun.cover
        if cover and cover.left and self.frame:
            stretch = cover.left[min(cover.left.keys() - begun.taken, key=_by_depth)]
            begun.taken.add(stretch.key)
            if MANY_WORKERS <= standing.workers > begun.waiting:
                work = max(RUNNING_WORK * (len(begun.taken) + 3), self._step)
            self._running[number] = begun, stretch
            return CoverTask(
                id=number,
                size=self._size,
                work=work,
                node=begun.node.id,
                frame=self.frame,
                rules=begun.rules,
                aim=cover.aim,
                prices=cover.prices,
                stretch=stretch,
                shares_out=begun.waiting <= standing.workers + 1,
                probing_work=PROBING * work if standing.workers >= MANY_WORKERS else 0.0,
            )
        begun.is_fitting, self._running[number], effort = True, (begun, None), self.root
        if effort and begun.node.id:
            effort = replace(effort, rounds=0, cold_rounds=0)
        return PriceTask(
            id=number,
            size=self._size,
            work=work,
            warm_from=begun.warm_from,
            node=begun.node.id,
            frame=self.frame,
            rules=begun.rules,
            centres=standing.centres,
            cost=standing.cost,
            target=standing.target,
            effort=effort,
            cover=cover,
            workers=standing.workers,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task][0].node, proved.bound, evidence)

    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        begun, stretch = self._running.pop(finished.proved.task)
        if stretch is None:
            return self._finish_fit(begun, finished, target)
        pieces: list[Piece] = finished.outcome
        assert begun.cover is not None  # the stretch is one of its own
        begun.taken.remove(stretch.key)
        for piece in pieces:
            begun.cover.absorb(piece)
        return Summary(kind="cell", node=finished.proved.task, size=len(self.instance))

    def drop(self, task: int, again: bool) -> None:
        begun, stretch = self._running.pop(task)
        begun.is_fitting = False
        if stretch:
            begun.taken.remove(stretch.key)
        if not again and begun in self._begun:
            self._begun.remove(begun)

    def key(self, task: int) -> tuple[int, bytes | None]:
        begun, stretch = self._running[task]
        return begun.node.id, stretch.key if stretch else None

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    leaves = evidence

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
        for begun in self._begun:
            named = begun.cover.arrays().items() if begun.cover else ()
            arrays |= {f"cover-{begun.node.id}/{name}": array for name, array in named}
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
        search.root = Effort(DualIterate.restored(n, d, saved), proved=frame.lower(search.bound))
        for node in search.tree.nodes:
            if "prices" in (own := saved.within(f"cover-{node.id}")) and search.tree.take(node):
                rules = search._rules(node)
                search._begun.append(_Begun(node, rules, NO_TASK, Cover.restored(n, d, rules, own)))
        return search

    @property
    def _columns(self) -> int:
        return self.frame.columns if self.frame else int(self.instance.points.shape[1])

    @cached_property
    def _minor_scatters(self) -> Floats:
        return minor_scatters(self.instance)

    @property
    def _has_stretch(self) -> bool:
        return any(each.cover and each.cover.left for each in self._begun)

    @property
    def _roots_cover(self) -> Cover | None:
        return self._begun[0].cover if self._begun and len(self.tree.nodes) == 1 else None

    def _finish_fit(
        self, begun: _Begun, finished: Finished[NodeOutcome], target: float
    ) -> Summary | None:
        task, outcome, node = finished.proved.task, finished.outcome, begun.node
        self.frame, self.root = outcome.frame, outcome.effort or self.root
        self._fit_work = finished.work
        begun.rules = self._rules(node)  # the root's were made before the frame
        begun.is_fitting, begun.cover, begun.warm_from = False, outcome.cover, task
        if finished.is_paused and node.bound < target:
            begun.seconds += finished.seconds
            return None
        self._begun.remove(begun)
        if node.bound < target and outcome.box:
            self._boxes[node.id] = outcome.box
            self._warm_from |= {child.id: task for child in self.tree.branch(node)}
        elif node.bound < target and outcome.is_settled:
            node.final, self._stuck = True, min(self._stuck, node.bound)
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
            earlier_seconds=begun.seconds,
        )

    def _rules(self, node: Node) -> Rules:
        rules = Rules.none(self._columns)
        for above, is_first in self.tree.path(node):
            rules = rules.and_also(self._boxes[above], is_at_most=is_first)
        return rules

    def _tilt(self, frame: Frame) -> Arrays:
        """For a unit of load, and weights that do not sum to 1."""
        if frame.tilt is None or not self.instance.sizes:
            return {}
        return {"tilt": np.array([frame.tilt * frame.weight / self.instance.sizes.loads.sum()])}

    def _branchings(self) -> Arrays:
        boxes = [self._boxes[node] for node in sorted(self._boxes)]
        corners = np.array([(box.low, box.high) for box in boxes])
        return {
            "first_children": self.tree.first_children(),
            "boxes": corners.reshape(len(boxes), 2, self._columns),
            "counts": np.array([box.count for box in boxes], np.int64),
        }


def _by_depth(key: bytes) -> tuple[int, bytes]:
    """The stretch that begins nearest the top is likely the longest, and so goes first."""
    return len(key), key
