"""L-BFGS ascent by reverse communication: the caller evaluates each `trial`, and calls `advance`.

SciPy's would return to the interpreter at each step, which takes longer than a small fit's steps.
"""

from typing import Any, NamedTuple

import numpy as np

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system.jit import kernel

MEMORY = 8  # steps that it remembers
BACKTRACKS = 8
SHRINKING = 0.25
ARMIJO = 1e-4  # of the gain that the slope promises
LEAST_CURVATURE = 1e-6  # of that gain, for a step to be remembered
PROGRESS = np.dtype(
    [(name, np.float64) for name in ("value", "slope", "length", "scaling")]
    + [(name, np.int64) for name in ("steps", "steps_left", "stored", "tries", "evaluations")]
)


class Ascent(NamedTuple):
    variables: Floats  # the best so far
    gradient: Floats
    trial: Floats
    trial_gradient: Floats  # for the caller to fill in
    direction: Floats
    scales: Floats  # the diagonal of the first guess at the inverse Hessian
    moves: Floats  # MEMORY x variables
    changes: Floats  # likewise: by how much each move lowered the gradient
    curvatures: Floats
    progress: Any  # a record of PROGRESS; the ascent is over once no steps are left


def start_ascent(start: Floats, scales: Floats, steps: int) -> Ascent:
    size = len(start)
    progress = np.zeros(1, PROGRESS)[0]
    progress["steps_left"] = steps + 1
    progress["scaling"] = 1.0
    return Ascent(
        variables=start.copy(),
        gradient=np.empty(size),
        trial=start.copy(),
        trial_gradient=np.empty(size),
        direction=np.empty(size),
        scales=scales,
        moves=np.empty((MEMORY, size)),
        changes=np.empty((MEMORY, size)),
        curvatures=np.empty(MEMORY),
        progress=progress,
    )


@kernel
def advance(ascent: Ascent, value: float) -> bool:
    """Take the trial's `value`, and make the next. True if that trial is now the best."""
    progress = ascent.progress
    progress["evaluations"] += 1
    progress["tries"] += 1
    if progress["evaluations"] > 1:
        is_enough = value >= progress["value"] + ARMIJO * progress["length"] * progress["slope"]
        if not is_enough and progress["tries"] < BACKTRACKS:
            _try(ascent, SHRINKING * progress["length"])
            return False
        if not value > progress["value"]:
            progress["steps_left"] = 0
            return False
        _remember(ascent)
    progress["value"] = value
    progress["tries"] = 0
    progress["steps"] += 1
    progress["steps_left"] -= 1
    copy(ascent.trial, ascent.variables)
    copy(ascent.trial_gradient, ascent.gradient)
    if progress["steps_left"]:
        _choose_direction(ascent)
        _try(ascent, 1.0)
    return True


@kernel
def _try(ascent: Ascent, length: float) -> None:
    ascent.progress["length"] = length
    trial = ascent.trial
    variables = ascent.variables
    direction = ascent.direction
    for i in range(len(trial)):
        trial[i] = variables[i] + length * direction[i]


@kernel
def _choose_direction(ascent: Ascent) -> None:
    """The two-loop recursion."""
    direction = ascent.direction
    moves = ascent.moves
    changes = ascent.changes
    scales = ascent.scales
    stored = ascent.progress["stored"]
    scaling = ascent.progress["scaling"]
    alphas = np.empty(MEMORY)
    copy(ascent.gradient, direction)
    for age in range(min(stored, MEMORY)):
        at = (stored - 1 - age) % MEMORY
        alphas[at] = dot(moves[at], direction) / ascent.curvatures[at]
        _add(-alphas[at], changes[at], direction)
    for i in range(len(direction)):
        direction[i] *= scaling * scales[i]
    for age in range(min(stored, MEMORY) - 1, -1, -1):
        at = (stored - 1 - age) % MEMORY
        _add(alphas[at] - dot(changes[at], direction) / ascent.curvatures[at], moves[at], direction)
    ascent.progress["slope"] = dot(ascent.gradient, direction)


@kernel
def _remember(ascent: Ascent) -> None:
    progress = ascent.progress
    direction = ascent.direction
    old = ascent.gradient
    new = ascent.trial_gradient
    length = progress["length"]
    slope = progress["slope"]
    curvature = length * (slope - dot(new, direction))
    if curvature > LEAST_CURVATURE * length * slope:
        at = progress["stored"] % MEMORY
        square = 0.0
        move = ascent.moves[at]
        change = ascent.changes[at]
        scales = ascent.scales
        for i in range(len(direction)):
            move[i] = length * direction[i]
            change[i] = old[i] - new[i]
            square += scales[i] * change[i] ** 2
        ascent.curvatures[at] = curvature
        progress["scaling"] = curvature / square
        progress["stored"] += 1


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _add(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]
