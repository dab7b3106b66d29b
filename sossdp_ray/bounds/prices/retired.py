"""A price bound from a checkpoint of version 2. It keeps its bound and proof, but works no more."""

from typing import Any, NoReturn

import numpy as np

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import NO_EVIDENCE, Search, SolveState
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.system.archive import Arrays

BOUND = 3  # its place among the stored "numbers"


class RetiredPrices(Search):
    method = "prices"
    scope = Scope()

    def __init__(self, instance: Instance, kept: Arrays) -> None:
        self.instance = instance
        self._kept = kept

    @property
    def bound(self) -> float:
        """The least over the cells that were deferred to tasks, and the others."""
        if not self._kept:
            return 0.0
        return float(self._kept["bounds"].min(initial=self._kept["numbers"][BOUND]))

    def estimate(self, solve_state: SolveState) -> None:
        return None

    def _has_no_task(self, *arguments: Any, **named: Any) -> NoReturn:
        raise RuntimeError("a retired search has no tasks")

    next_task = finish = drop = _has_no_task

    def evidence(self) -> Indices:
        return self._kept.get("evidence", np.empty(0, np.int64))

    def proof(self) -> Arrays:
        prices = np.zeros(len(self.instance))
        prices[self.instance.weights > 0] = self._kept["prices"]
        names = ("origin", "basis", "axes", "witnesses")
        return {"prices": prices} | {name: self._kept[name] for name in names}

    def arrays(self) -> Arrays:
        return self._kept

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "RetiredPrices":
        if "axes" not in saved:  # it had no cover, and so no bound
            return cls(instance, {})
        d = instance.points.shape[1]
        bounds = saved.reals("bounds", (-1,), low=0)
        kept = {
            "bounds": bounds,
            "evidence": saved.indices("evidence", bounds.shape, NO_EVIDENCE),
            "numbers": saved.reals("numbers", (7,), -np.inf, np.inf),
            "prices": saved.reals("prices", (int(np.count_nonzero(instance.weights)),), low=0),
            "origin": saved.reals("origin", (d,)),
            "basis": saved.reals("basis", (d, d)),
            "axes": saved.indices("axes", (-1,), -2, d),
            "witnesses": saved.reals("witnesses", (-1, d + 2)),
        }
        return cls(instance, kept)
