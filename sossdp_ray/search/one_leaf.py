"""The part of a `Search` that is the same wherever the certificate has a single leaf."""

import numpy as np

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.search.contract import NO_EVIDENCE, Proved, Search
from sossdp_ray.search.saved import Saved
from sossdp_ray.system.archive import Arrays


class OneLeafSearch(Search):
    """Each task bounds the whole instance, and the best bound is kept with its evidence."""

    def __init__(self) -> None:
        self._bound = 0.0
        self._evidence = NO_EVIDENCE

    @property
    def bound(self) -> float:
        return self._bound

    def improve(self, proved: Proved, evidence: int) -> None:
        if proved.bound > self.bound:
            self._bound = proved.bound
            self._evidence = evidence

    def evidence(self) -> Indices:
        return np.array([self._evidence])

    def arrays(self) -> Arrays:
        return {"bound": np.array([self.bound]), "evidence": self.evidence()}

    def _restore_bound(self, saved: Saved, highest: float = 1e300) -> None:
        self._bound = float(saved.reals("bound", (1,), 0, highest)[0])
        self._evidence = int(saved.indices("evidence", (1,), NO_EVIDENCE)[0])
