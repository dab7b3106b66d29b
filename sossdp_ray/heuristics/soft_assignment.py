"""Assign points to labels in fractions, under linear limits, by ascent on the smoothed dual."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.cluster_limits import ClusterLimits

MOST_MULTIPLIER = 1e6  # in mean costs; the dual has no maximum if the limits cannot be kept


@dataclass(frozen=True)
class SoftAssignment:
    shares: Floats  # points x labels
    multipliers: Floats  # labels x limits
    charged: Floats  # points x labels: the costs, plus the multipliers times the loads
    cost: float  # about the least of any assignment that keeps the limits
    evaluations: int


def softly_assigned(costs: Floats, limits: ClusterLimits, guess: Floats) -> SoftAssignment:
    """Return an assignment by these `costs`. The multipliers start from the `guess`."""
    unit = float(costs.min(axis=1).mean() or costs.mean() or 1.0)
    temperature = params.assignment_temperature * unit
    is_limited = np.isfinite(limits.most)
    most = limits.most[is_limited]
    multipliers = np.zeros_like(guess)
    by_label = np.ascontiguousarray(costs.T)

    def shares_at(values: Floats) -> tuple[Floats, float]:
        multipliers[is_limited] = values * unit
        charged = by_label + multipliers @ limits.loads.T
        least = charged.min(axis=0)
        shares = np.exp(np.maximum((least - charged) / temperature, -40))
        totals = shares.sum(axis=0)
        return shares / totals, float((least - temperature * np.log(totals)).sum())

    def negated_dual(values: Floats) -> tuple[float, Floats]:
        shares, total = shares_at(values)
        return float(values @ most) - total / unit, most - (shares @ limits.loads)[is_limited]

    values = guess[is_limited] / unit
    evaluations = 1
    if len(values):
        bounds = [(0, MOST_MULTIPLIER)] * len(values)
        options = {"maxiter": params.assignment_steps}
        found = minimize(negated_dual, values, jac=True, bounds=bounds, options=options)
        values = found.x
        evaluations += found.nfev
    shares, _ = shares_at(values)
    charged = costs + limits.loads @ multipliers.T
    cost = float(charged.min(axis=1).sum() - multipliers[is_limited] @ most)
    return SoftAssignment(shares.T, multipliers, charged, cost, evaluations)
