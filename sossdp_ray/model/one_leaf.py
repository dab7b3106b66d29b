"""The part of a `Search` that is the same wherever the certificate has a single leaf."""

import numpy as np

from sossdp_ray.model.contract import NO_EVIDENCE, Proved
from sossdp_ray.model.instance import Indices
from sossdp_ray.model.saved import Saved
from sossdp_ray.system.archive import Arrays


class OneLeafSearch:
    """Each task bounds the whole instance, and the best bound is kept with its evidence."""

    def __init__(self) -> None:
        self.bound = 0.0
        self._evidence = NO_EVIDENCE

    def improve(self, proved: Proved, evidence: int) -> None:
        if proved.bound > self.bound:
            self.bound, self._evidence = proved.bound, evidence

    def evidence(self) -> Indices:
        return np.array([self._evidence])

    leaves = evidence

    def proof(self) -> Arrays:
        return {}

    def arrays(self) -> Arrays:
        return {"bound": np.array([self.bound]), "evidence": self.evidence()}

    def _restore_bound(self, saved: Saved) -> None:
        self.bound = float(saved.reals("bound", (1,), low=0)[0])
        self._evidence = int(saved.indices("evidence", (1,), NO_EVIDENCE)[0])
