"""A price bound from a checkpoint of version 2. It keeps its bound and proof, but works no more."""

from typing import Any, ClassVar, NoReturn

import numpy as np

from sossdp_ray.model.contract import NO_EVIDENCE, Standing
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.system.archive import Arrays

BOUND = 3  # its place among the stored "numbers"


class RetiredPrices:
    method: ClassVar[str] = "prices"

    def __init__(self, instance: Instance, kept: Arrays) -> None:
        self.instance, self._kept = instance, kept

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> None:
        return None

    @property
    def bound(self) -> float:
        """The least over the cells that were deferred to tasks, and the others."""
        if not self._kept:
            return 0.0
        return float(self._kept["bounds"].min(initial=self._kept["numbers"][BOUND]))

    def outlook(self, standing: Standing) -> None:
        return None

    def _has_no_task(self, *arguments: Any, **named: Any) -> NoReturn:
        raise RuntimeError("a retired search has no tasks")

    next_task = improve = finish = drop = key = _has_no_task

    def evidence(self) -> Indices:
        return self._kept.get("evidence", np.empty(0, np.int64))

    leaves = evidence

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
        d, bounds = instance.points.shape[1], saved.reals("bounds", (-1,), low=0)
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
