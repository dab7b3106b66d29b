"""Passes over the entries of the ADMM's state.

The whole state is one matrix T (`point`) under a `cap`, D = (C + B*(lambda)) / penalty:

    Y = max(T - D, 0)  is the iterate in P;   G = min(T, D)  is the dual slack over the penalty.

Under a least weight, Y also stops at its *upper bound*, and what is beyond that goes to G.
So the multiplier of Y >= 0 is never formed, and a huge cost (a far pair, a cannot-link) takes no
precision from float32.
"""

import numpy as np

from sossdp_ray.bounds.sdp.safe import TIGHT
from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.system.jit import kernel

SUPPORT = 0.1  # a start has two points together if Y_ij is above this share of sqrt(Y_ii Y_jj)
DEAR = 4.0  # a cap above this is taken for a pair that a start is wrong to have together


@kernel
def begin(point: Singles, cap: Singles, lengths: Singles) -> None:
    """Turn Y, in `point`, into T: the slack is tight where Y is positive, and near 0 elsewhere."""
    for i in range(len(point)):
        for j in range(len(point)):
            y = point[i, j]
            level = cap[i, j]
            if i == j:  # which is in every support, however dear
                point[i, j] = y + level
            elif y > SUPPORT * lengths[i] * lengths[j]:
                point[i, j] = y + min(level, DEAR)
            else:
                point[i, j] = min(level, 0.0)


@kernel
def rescale(point: Singles, cap: Singles, entry_bounds: Singles, ratio: float) -> None:
    """Keep Y, and multiply G by `ratio`, as the cap is about to be."""
    for i in range(len(point)):
        for j in range(len(point)):
            t = point[i, j]
            d = cap[i, j]
            point[i, j] += (ratio - 1) * max(min(t, d), t - entry_bounds[i] * entry_bounds[j])


@kernel
def primal(point: Singles, cap: Singles, entry_bounds: Singles, y: Singles) -> None:
    """Fill in Y."""
    for i in range(len(point)):
        t = point[i]
        d = cap[i]
        out = y[i]
        own = entry_bounds[i]
        for j in range(len(t)):
            out[j] = min(max(t[j] - d[j], np.float32(0)), own * entry_bounds[j])


@kernel
def add_overflow(point: Singles, cap: Singles, entry_bounds: Singles, slack: Singles) -> float:
    """Add the upper bounds' multipliers to `slack`, and return what they cost."""
    paid = 0.0
    for i in range(len(point)):
        for j in range(len(point)):
            beyond = max(point[i, j] - cap[i, j] - entry_bounds[i] * entry_bounds[j], np.float32(0))
            slack[i, j] += beyond
            paid += beyond * entry_bounds[i] * entry_bounds[j]
    return paid


@kernel
def pack_slack(
    point: Singles,
    cap: Singles,
    entry_bounds: Singles,
    penalty: float,
    scales: Floats,
    out: Singles,
) -> None:
    """The lower triangle of the unscaled slack, as `Dual` has it."""
    at = 0
    for i in range(len(point)):
        for j in range(i + 1):
            t = point[i, j]
            d = cap[i, j]
            slack = t if t < d else t - entry_bounds[i] * entry_bounds[j]
            out[at + j] = slack * penalty * scales[i] * scales[j] if t < d or slack > d else TIGHT
        at += i + 1


@kernel
def step(
    point: Singles,
    cap: Singles,
    target: Singles,
    entry_bounds: Singles,
    relaxation: float,
    low: int,
    high: int,
) -> None:
    """T += relaxation * (X - Y), given relaxation * X in `target`; then `target` = Y - G."""
    alpha = np.float32(relaxation)
    zero = np.float32(0)
    for i in range(low, high):
        t = point[i]
        d = cap[i]
        m = target[i]
        own = entry_bounds[i]
        if relaxation:
            for j in range(len(t)):
                t[j] += m[j] - alpha * min(max(t[j] - d[j], zero), own * entry_bounds[j])
        for j in range(len(t)):
            entry_bound = own * entry_bounds[j]
            m[j] = min(max(t[j] - d[j], zero), entry_bound) - max(
                min(t[j], d[j]), t[j] - entry_bound
            )


@kernel
def subtract_square(matrix: Singles, vector: Singles) -> None:
    for i in range(len(vector)):
        for j in range(len(vector)):
            matrix[i, j] -= vector[i] * vector[j]
