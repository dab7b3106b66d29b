"""Which instances a search applies to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.objectives.base import Geometry

ONLY_FORBIDS = "It only rules clusterings out, so the optimum without it is no higher."
MEANS_COST_LESS = "A cluster costs no more around its own mean than around a fixed centre."
# What a search may drop if it treats all clusters alike. Outliers lower the optimum, so not those.
CLUSTERS_ALIKE = {
    Primitive.CLUSTER_LIMITS: ONLY_FORBIDS,
    Primitive.SUPPORT: ONLY_FORBIDS,
    Primitive.FIXED_CENTRES: MEANS_COST_LESS,
}


@dataclass(frozen=True, kw_only=True)
class Scope:
    """A search applies only if it `keeps` or `relaxes` each primitive of the instance.

    So a search that has never heard of a primitive cannot give a false bound under it.
    """

    keeps: tuple[Primitive, ...] = ()
    relaxes: Mapping[Primitive, str] = field(default_factory=dict)  # with why that is valid
    geometries: tuple[Geometry, ...] = (Geometry.COORDINATES,)
    most_columns: float = math.inf
    most_points: float = math.inf
    needs_general: bool = False  # see `Instance.is_general`

    def objection(self, instance: Instance) -> str | None:
        """Return why the search does not apply, as the end of a sentence, or None if it does."""
        if instance.geometry not in self.geometries:
            return f"does not apply to {instance.geometry.value}"
        columns = instance.points.shape[1]
        if columns > self.most_columns:
            most = "one column" if self.most_columns == 1 else f"{self.most_columns} columns"
            return f"handles at most {most}, and there are {columns:,}"
        if len(instance) > self.most_points:
            return f"handles at most {self.most_points} points, and there are {len(instance):,}"
        if self.needs_general and not instance.is_general:
            return "is only for outliers, fixed centres, balance, density and several sizes"
        unknown = instance.primitives - {*self.keeps, *self.relaxes}
        if unknown:
            return "cannot keep " + " or ".join(sorted(each.value for each in unknown))
        return None
