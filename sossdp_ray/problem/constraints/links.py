"""Must-links and cannot-links."""

from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import NO_PAIRS, Indices, components, unique_pairs
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats


@dataclass(frozen=True)
class Links(Constraint):
    """Pairs of rows that share a cluster, and pairs that do not."""

    must_link: Indices
    cannot_link: Indices

    depends_on_k: ClassVar[bool] = False
    suits_pair_costs: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return "must_link and cannot_link"

    @classmethod
    def of(cls, n: int, must_link: Any, cannot_link: Any) -> "Links | None":
        """Validate the user's pairs of `n` rows. Return None if there are none."""
        together = _as_pairs("must_link", must_link, n)
        together = together[together[:, 0] != together[:, 1]]
        apart = _as_pairs("cannot_link", cannot_link, n)
        check_no_contradiction(n, together, apart)
        return cls(together, apart) if len(together) or len(apart) else None

    def together(self) -> Indices:
        return self.must_link

    def apart(self) -> Indices:
        return self.cannot_link

    def bound_rows(self, n: int) -> NDArray[np.bool_]:
        is_bound = np.zeros(n, bool)
        is_bound[self.must_link] = True
        is_bound[self.cannot_link] = True
        return is_bound

    def stored(self, k: int) -> dict[str, Any]:
        return {"must_link": self.must_link, "cannot_link": self.cannot_link}


def _as_pairs(name: str, pairs: Any, n: int) -> Indices:
    if pairs is None:
        return NO_PAIRS
    try:
        listed = pairs if hasattr(pairs, "shape") else list(pairs)
    except TypeError:
        raise refusal(name, pairs, "a list of pairs of row numbers") from None
    array = as_floats(name, listed)
    if array.size == 0:
        return NO_PAIRS
    if array.ndim != 2 or array.shape[1] != 2:
        raise refusal(name, pairs, "a list of pairs of row numbers")
    if len(bad := np.argwhere(~((array >= 0) & (array < n) & (array == np.floor(array))))):
        at, side = bad[0]
        raise ValueError(
            f"{name} pair {at} names row {array[at, side]:.15g}, but the rows are 0 to {n - 1}"
        )
    return unique_pairs(array.astype(np.int64))


def check_no_contradiction(
    n: int, together: Indices, apart: Indices, cause: str = "the must_link chain"
) -> None:
    if not len(apart):
        return
    group = components(n, together)
    contradicted = apart[group[apart[:, 0]] == group[apart[:, 1]]]
    if len(contradicted):
        i, j = contradicted[0].tolist()
        if i == j:
            raise ValueError(f"cannot_link ({i}, {j}) separates row {i} from itself")
        chain = " - ".join(map(str, _shortest_chain(together, i, j)))
        raise ValueError(f"cannot_link ({i}, {j}) contradicts {cause} {chain}")


def _shortest_chain(pairs: Indices, start: int, end: int) -> list[int]:
    around: dict[int, list[int]] = {}
    for i, j in pairs.tolist():
        around.setdefault(i, []).append(j)
        around.setdefault(j, []).append(i)
    towards = {end: end}
    waiting = deque([end])
    while start not in towards:
        row = waiting.popleft()
        for other in around[row]:
            if other not in towards:
                towards[other] = row
                waiting.append(other)
    chain = [start]
    while chain[-1] != end:
        chain.append(towards[chain[-1]])
    return chain
