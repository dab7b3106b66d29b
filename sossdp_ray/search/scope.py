"""Which instances a search applies to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sossdp_ray.problem.instance import Instance, Primitive

ONLY_FORBIDS = "It only rules clusterings out, so the optimum without it is no higher."


@dataclass(frozen=True, kw_only=True)
class Scope:
    """A search applies only if it `keeps` or `relaxes` each primitive of the instance.

    So a search that has never heard of a primitive cannot give a false bound under it.
    """

    keeps: tuple[Primitive, ...] = ()
    relaxes: Mapping[Primitive, str] = field(default_factory=dict)  # with why that is valid
    most_columns: float = math.inf

    def objection(self, instance: Instance) -> str | None:
        """Return why the search does not apply, as the end of a sentence, or None if it does."""
        columns = instance.points.shape[1]
        if columns > self.most_columns:
            most = "one column" if self.most_columns == 1 else f"{self.most_columns} columns"
            return f"handles at most {most}, and there are {columns:,}"
        unknown = instance.primitives - {*self.keeps, *self.relaxes}
        if unknown:
            return "cannot keep " + " or ".join(sorted(each.value for each in unknown))
        return None
