"""A pass bounds every part at one penalty for outliers. Later passes look for a better one."""

import math
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.anchors.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.instance import Instance


@dataclass
class Pass:
    """Each part's bound counts penalties, and those of the outliers allowed come off the sum."""

    parts: Indices  # by point; -1 for one with no weight
    penalty: float  # for each row that is left out
    bounds: Floats
    evidence: Indices
    cost: float  # of the incumbent that it was made for
    left_out: float = 0.0  # the number of rows in its relaxation, if it has only one part

    def bound(self, instance: Instance) -> float:
        """It may be negative."""
        rebate = (
            self.penalty * instance.leaving_out.most if self.penalty and instance.leaving_out else 0
        )
        rounding = 8 * EPSILON * (len(self.bounds) + 8)
        return float(self.bounds.sum()) * (1 - rounding) - rebate * (1 + rounding)


def better_penalty(instance: Instance, best: Pass, tried: list[float]) -> float | None:
    """Return a penalty that promises enough more than the `best` of those `tried`, or None.

    The bound is concave in the penalty, and its slope is the surplus of rows that are left out.
    The step is Polyak's, but goes at most half way to 0 or to a penalty that has been tried.
    """
    leaving_out = instance.leaving_out
    if not leaving_out or not best.penalty or len(tried) >= params.most_penalties:
        return None
    slope = best.left_out - leaving_out.most
    gap = best.cost - best.bound(instance)
    if abs(slope) < params.least_surplus or gap <= 0:
        return None
    steps = np.array([0.0, *tried]) - best.penalty
    step = min(gap / abs(slope), np.abs(steps[steps * slope > 0]).min(initial=math.inf) / 2)
    if step * abs(slope) < params.least_promise * gap:
        return None
    return best.penalty + math.copysign(step, slope)
