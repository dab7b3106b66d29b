"""What the solver knows of any constraint."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance


class Constraint(ABC):
    """A rule on the user's rows.

    It states itself by `together`, `apart` and `imposed_on`. Merging rows, checking a labelling
    and bounding are then the work of the primitives. Any method may raise `StoppedError`.
    """

    may_part_equal_rows: ClassVar[bool] = False  # so that k may exceed the distinct rows
    depends_on_k: ClassVar[bool] = True  # so that a sweep validates it for each k
    is_general: ClassVar[bool] = False  # so that its instance is; see `Instance.is_general`
    comes_first: ClassVar[bool] = False  # the others' checks depend on it, and there is only one
    has_coordinates: ClassVar[bool] = False  # so that the rows must keep their origin
    suits_pair_costs: ClassVar[bool] = False  # so that kernels and graphs can keep it

    @property
    def title(self) -> str:
        """What a message calls it."""
        return type(self).__name__

    def validated(self, rows: Floats) -> "Constraint":
        """Return it with private, checked copies of the user's values, or raise a `ValueError`."""
        return self

    def beside(self, others: "list[Constraint]") -> "Constraint":
        """Return the form that it takes in a problem with these constraints."""
        return self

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

    def described(self, labels: Indices, k: int) -> dict[str, list[str]]:
        """Return columns for a report, each with how every one of the k clusters keeps it."""
        return {}

    @abstractmethod
    def stored(self, k: int) -> dict[str, Any]:
        """Return the numbers and arrays that define it, for a certificate and a fingerprint.

        A name such as "kind/part" is numbered, so that there may be several of that kind.
        """
