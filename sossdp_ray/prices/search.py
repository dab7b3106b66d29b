"""The price bound as a search: one task fits the prices, and then one covers each deferred cell."""

import math
from collections import deque
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.model.contract import NO_EVIDENCE, Finished, Proved, Summary, Task
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.prices.cells import Cells
from sossdp_ray.prices.cover import DEFERRED, Cover
from sossdp_ray.prices.fitting import DualIterate
from sossdp_ray.prices.frame import Frame
from sossdp_ray.prices.tasks import CellTask, PriceOutcome, PriceTask, Pricing
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays

FIT = -1  # in the queue, beside the numbers of cells
BYTES_PER_POINT, BYTES_PER_COORDINATE = 400, 48  # of a fit; the first is mostly L-BFGS's memory


def equal_node(instance: Instance) -> int:
    """The points in a node that takes as much memory as a fit."""
    needed = BYTES_PER_POINT * len(instance) + BYTES_PER_COORDINATE * instance.points.size
    return math.isqrt(needed // machine.BYTES_PER_ENTRY)


@dataclass(frozen=True)
class Terms:
    """What the planner asks of a price search, and needs to know after it."""

    floor: float  # the bound so far, which is no use proving again
    cells: float  # the most that a cover may be expected to take
    next_size: float  # of the subsets to go on with
    misses: float = 0  # searches in a row before this one, whose covers found a better centre


class PriceSearch:
    """`pricing` is what the last fit left: an earlier search's, until this one has its own."""

    method: ClassVar[str] = "prices"

    def __init__(self, instance: Instance, terms: Terms, pricing: Pricing | None) -> None:
        self.instance, self.terms = instance, terms
        self.pricing = pricing and Pricing(pricing.frame, pricing.iterate, is_spent=False)
        self.is_hopeless = self.has_missed = False
        self._bounds, self._evidence = np.empty(0), np.empty(0, np.int64)  # by deferred cell
        self._queue = deque([FIT])
        self._running: dict[int, int] = {}  # task -> cell, or FIT

    @property
    def bound(self) -> float:
        return float(self._bounds.min(initial=self.pricing.bound)) if self.pricing else 0.0

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def size(self) -> int:
        return equal_node(self.instance)

    @property
    def is_spent(self) -> bool:
        """Whether a larger cover could prove no more."""
        return self.is_hopeless or bool(self.pricing and self.pricing.is_spent)

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None:
        if not self._queue or labels is None:
            return None
        cell = self._running[number] = self._queue.popleft()
        if (last := self.pricing) and last.cover:
            return CellTask(
                id=number,
                size=self.size,
                frame=last.frame,
                prices=last.iterate.prices,
                cell=last.cover.deferred[cell : cell + 1],
                goal=last.goal,
                margin=last.margin,
                most=last.most,
            )
        return PriceTask(
            id=number,
            size=self.size,
            labels=labels,
            target=target,
            bound=self.terms.floor,
            cells=self.terms.cells,
            frame=last.frame if last else None,
            start=last.iterate if last else None,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        if (cell := self._running[proved.task]) != FIT and proved.bound > self._bounds[cell]:
            self._bounds[cell], self._evidence[cell] = proved.bound, evidence

    def finish(self, finished: Finished[PriceOutcome], target: float) -> Summary:
        task, outcome = finished.proved.task, finished.outcome
        is_fit = self._running[task] == FIT
        self.drop(task, again=not (outcome.final or outcome.pricing))
        self.is_hopeless |= is_fit and outcome.final
        if outcome.pricing:
            self.pricing, cover = outcome.pricing, outcome.pricing.cover
            count = len(cover.deferred) if cover else 0
            self._bounds, self._evidence = np.zeros(count), np.full(count, NO_EVIDENCE)
            self._queue += range(count)
        if self.pricing and outcome.centres is not None:
            iterate = self.pricing.iterate
            iterate = replace(iterate, centres=np.vstack([iterate.centres, outcome.centres[-1:]]))
            self.pricing, self.has_missed = replace(self.pricing, iterate=iterate), True
        return Summary(
            kind="prices" if is_fit else "cell",
            node=task,
            size=len(self.instance),
            rounds=outcome.rounds,
        )

    def drop(self, task: int, again: bool) -> None:
        cell = self._running.pop(task)
        if again:
            self._queue.appendleft(cell)

    def key(self, task: int) -> int:
        return self._running[task]

    def evidence(self) -> Indices:
        return self._evidence

    def proof(self) -> Arrays:
        n, d = self.instance.points.shape
        proof: dict[str, Any] = {"origin": np.zeros(d), "basis": np.eye(d), "prices": np.zeros(n)}
        proof |= {"axes": np.array([DEFERRED]), "witnesses": np.empty((0, d + 2))}
        if (last := self.pricing) and last.cover:
            proof["prices"][self.instance.weights > 0] = last.iterate.prices
            proof |= asdict(last.frame)
            proof |= {"axes": last.cover.axes, "witnesses": last.cover.witnesses}
        return proof

    def arrays(self) -> Arrays:
        state = [*asdict(self.terms).values(), self.is_hopeless, self.has_missed]
        arrays = {"plan": np.array(state, float), "bounds": self._bounds}
        arrays["evidence"] = self._evidence
        arrays["queue"] = np.array([*self._running.values(), *self._queue], np.int64)
        if last := self.pricing:
            iterate, ceiling = last.iterate, last.cover.ceiling if last.cover else 0
            numbers = (
                iterate.temperature,
                last.is_spent,
                ceiling,
                last.bound,
                last.goal,
                last.margin,
            )
            arrays |= {"prices": iterate.prices, "centres": iterate.centres, **asdict(last.frame)}
            arrays["numbers"] = np.array([*numbers, last.most], float)
            if cover := last.cover:
                arrays |= {"axes": cover.axes, "witnesses": cover.witnesses}
                arrays |= asdict(cover.deferred)
        return arrays

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "PriceSearch":
        names = [name for name in saved.arrays if name.startswith(saved.prefix)]
        arrays = {name.removeprefix(saved.prefix): saved.arrays[name].copy() for name in names}
        *terms, is_hopeless, has_missed = arrays["plan"].tolist()
        search = cls(instance, Terms(*terms), None)
        search.is_hopeless, search.has_missed = bool(is_hopeless), bool(has_missed)
        search._bounds, search._evidence = arrays["bounds"], arrays["evidence"]
        search._queue = deque(arrays["queue"].tolist())
        if "numbers" in arrays:
            temperature, is_spent, ceiling, *rest = arrays["numbers"].tolist()
            frame, cover = Frame(arrays["origin"], arrays["basis"]), None
            if "axes" in arrays:
                deferred = Cells(*(arrays[field.name] for field in fields(Cells)))
                cover = Cover(arrays["axes"], arrays["witnesses"], ceiling, deferred)
            iterate = DualIterate(arrays["prices"], arrays["centres"], temperature)
            search.pricing = Pricing(frame, iterate, bool(is_spent), cover, *rest)
        return search
