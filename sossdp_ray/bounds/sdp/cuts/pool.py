"""The cuts that a node holds, with their multipliers. This is the one list of the families."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.sdp.cuts.cliques import Cliques
from sossdp_ray.bounds.sdp.cuts.family import Family, Separation, SparseFamily, Terms
from sossdp_ray.bounds.sdp.cuts.loads import LoadCuts
from sossdp_ray.bounds.sdp.cuts.remainders import Remainders
from sossdp_ray.bounds.sdp.cuts.stars import Stars
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import CutCounts
from sossdp_ray.system.archive import Arrays


@dataclass(frozen=True)
class Cuts:
    """The length, the `multipliers` and the `terms` are those of the sparse families, in order."""

    stars: Stars
    cliques: Cliques
    limits: LoadCuts
    remainders: Remainders

    @classmethod
    def none(cls, k: int) -> "Cuts":
        return cls(Stars.none(), Cliques.none(k), LoadCuts.none(), Remainders.none())

    def __len__(self) -> int:
        return sum(map(len, self._sparse.values()))

    @property
    def nbytes(self) -> int:
        return sum(each.rows.nbytes + each.multipliers.nbytes for each in self._families.values())

    @property
    def multipliers(self) -> Floats:
        return np.concatenate([family.multipliers for family in self._sparse.values()])

    def with_multipliers(self, multipliers: Floats) -> "Cuts":
        changed: dict[str, Any] = {}
        for name, family in self._sparse.items():
            own, multipliers = np.split(multipliers, [len(family)])
            changed[name] = replace(family, multipliers=own)
        return replace(self, **changed)

    def terms(self, instance: Instance) -> Terms:
        return Terms.stacked([family.terms(instance) for family in self._sparse.values()])

    def active(self) -> "Cuts":
        return self._each(lambda family: family.active())

    def with_violated(self, separation: Separation) -> "Cuts":
        """Return the cuts that have a multiplier, and some that Z violates."""
        return self._each(lambda family: family.active().with_violated(separation))

    def renamed(self, names: Indices) -> "Cuts":
        return self._each(lambda family: family.renamed(names))

    def arrays(self) -> Arrays:
        """Return the cuts as a certificate's leaf has them."""
        named = (family.arrays().items() for family in self._families.values())
        return {name: array for items in named for name, array in items}

    def counts(self) -> CutCounts:
        by_leaves = np.bincount(self.stars.leaf_counts, minlength=3)
        return CutCounts(
            pair=int(by_leaves[1]),
            triangle=int(by_leaves[2]),
            star=int(by_leaves[3:].sum()),
            clique=len(self.cliques),
        )

    @property
    def _families(self) -> dict[str, Family]:
        return vars(self)

    @property
    def _sparse(self) -> dict[str, SparseFamily]:
        return {name: each for name, each in vars(self).items() if isinstance(each, SparseFamily)}

    def _each(self, change: Callable[[Family], Any]) -> "Cuts":
        return Cuts(**{name: change(family) for name, family in self._families.items()})
