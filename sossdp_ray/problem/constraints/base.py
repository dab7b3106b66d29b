"""What the solver knows of any constraint."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import NO_PAIRS, Indices
from sossdp_ray.problem.instance import Instance


class Constraint(ABC):
    """A rule on the user's rows, which was validated when it was made.

    It states itself by `together`, `apart` and `imposed_on`. Merging rows, checking a labelling
    and bounding are then the work of the primitives. Any method may raise `StoppedError`.
    """

    may_part_equal_rows: ClassVar[bool] = False  # so that k may exceed the distinct rows
    depends_on_k: ClassVar[bool] = True  # so that a sweep validates it for each k

    @property
    def chain_name(self) -> str:
        """What a message calls a chain of the pairs of `together`."""
        return "the chain"

    def together(self) -> Indices:
        """Return pairs of rows that must share a cluster."""
        return NO_PAIRS

    def apart(self) -> Indices:
        """Return pairs of rows that must not."""
        return NO_PAIRS

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        """Return `rows` with this constraint's primitives, given each row's must-link component.

        If it plainly cannot hold, it raises a `ValueError` with the numbers and the rows.
        """
        return rows

    def bound_rows(self, n: int) -> NDArray[np.bool_]:
        """Return which rows could break this constraint by moving to another cluster."""
        return np.ones(n, bool)

    @abstractmethod
    def stored(self, k: int) -> dict[str, Any]:
        """Return the numbers and arrays that define it, for a certificate and a fingerprint."""
