"""NumPy stand-ins for the SDP's busiest kernels, so that a first small solve need not wait.

Each does what the kernel of its name does, where there are no limits on load.
The constants that both need are here.
"""

from functools import lru_cache, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

ROOT_TWO = 2**0.5  # an entry off the diagonal stands for two, so it is gathered times this
OVERSHOOT = 1.6  # successive over-relaxation: each step is this many times the exact one
LEAST_VIOLATION = 1e-3  # as a share of the hub's Z_ii, or of a clique's right side
DEPENDENT = 1e-4  # share of a column's squared norm that must be new for it to join a basis
LIGHTEST_LEAF = 0.03  # of the first leaf's weight; a lighter one bends to a cut at no cost


def beside(left: Any, right: Any) -> Any:
    return np.hstack([left, right], dtype=np.float32)


def weigh(turned: Any, values: Any, kept: Any) -> None:
    width = len(kept)
    shares = np.append(kept, np.zeros(len(values) - len(kept)))
    slopes = abs(kept - shares[:, None]) / (abs(values[:width] - values[:, None]) + 1e-12)
    turned *= np.minimum(slopes, 1)
    np.fill_diagonal(turned, kept)
    turned[:width] /= 2


def symmetrise(half: Any, u: Any, scale: float) -> None:
    half[:] = scale * (half + half.T + u * u.T)


def distances(columns: Any, out: Any) -> None:
    out[:] = cdist(columns.T, columns.T, "sqeuclidean")


def solve_panel(matrix: Any, corner: Any, low: int) -> None:
    high = low + len(corner)
    if high < len(matrix):
        matrix[high:, low:high] = solve_triangular(corner, matrix[high:, low:high].T, lower=True).T


def step(
    point: Any, cap: Any, target: Any, entry_bounds: Any, relaxation: float, low: int, high: int
) -> None:
    t = point[low:high]
    d = cap[low:high]
    m = target[low:high]
    if relaxation:
        t += m - relaxation * np.maximum(t - d, 0)
    m[:] = np.maximum(t - d, 0) - np.minimum(t, d)


def gather(point: Any, cap: Any, rows: Any, columns: Any, out: Any) -> None:
    out[:] = (point[rows, columns] - cap[rows, columns]) * np.where(rows == columns, 1, ROOT_TWO)


def scatter(
    point: Any, cap: Any, target: Any, i: Any, j: Any, before: Any, after: Any, entry_bounds: Any
) -> None:
    level = cap[i, j] = cap[j, i] = cap[i, j] + (before - after) / np.where(i == j, 1, ROOT_TWO)
    own = point[i, j]
    target[i, j] = target[j, i] = np.maximum(own - level, 0) - np.minimum(own, level)


def sweep(
    values: Any,
    starts: Any,
    entries: Any,
    coefficients: Any,
    limits: Any,
    steps: Any,
    sweeps: int,
    entry_bounds: Any,
) -> None:
    """Cuts that share no entry are taken at once, so the order is another."""
    batches = _batches(starts.tobytes(), entries.tobytes(), coefficients.tobytes())
    for _ in range(sweeps):
        for cuts, places, factors, owners, firsts in batches:
            now = values[places]
            excess = np.add.reduceat(factors * np.maximum(now, 0), firsts) - limits[cuts]
            before = steps[cuts]
            steps[cuts] = after = np.maximum(before + OVERSHOOT * excess, 0)
            change = after - before
            values[places] = now - change[owners] * factors


@lru_cache(4)
def _batches(start_bytes: bytes, entry_bytes: bytes, factor_bytes: bytes) -> list[tuple[Any, ...]]:
    """A greedy colouring: for each colour its cuts, and their terms as `sweep` takes them."""
    starts = np.frombuffer(start_bytes, np.uint32).astype(np.int64)
    places = np.frombuffer(entry_bytes, np.uint32).astype(np.int64)
    entries = places.tolist()
    factors = np.frombuffer(factor_bytes, np.float32)
    taken, colours = [0] * (max(entries) + 1), []  # by entry, a bit for each colour
    for low, high in pairwise(starts.tolist()):
        barred = reduce(or_, [taken[entry] for entry in entries[low:high]])
        colours.append((free := ~barred & (barred + 1)).bit_length())
        for entry in entries[low:high]:
            taken[entry] |= free
    batches = []
    colour_of = np.array(colours)
    for cuts in (np.flatnonzero(colour_of == colour) for colour in np.unique(colour_of)):
        sizes = starts[cuts + 1] - starts[cuts]
        owners = np.arange(len(cuts)).repeat(sizes)
        firsts = np.cumsum(sizes) - sizes
        terms = (starts[cuts] - firsts)[owners] + np.arange(len(owners))
        batches.append((cuts, places[terms], factors[terms], owners, firsts))
    return batches


def normalise(
    starts: Any, i: Any, j: Any, signs: Any, inverse: Any, coefficients: Any, norms: Any
) -> None:
    if len(norms):
        sizes = inverse[i] * inverse[j] / np.where(i == j, 1, ROOT_TWO)
        norms[:] = np.sqrt(np.add.reduceat(sizes * sizes, starts[:-1]))
        coefficients[:] = signs * sizes / norms.repeat(np.diff(starts))


def orthonormal(columns: Any, known: Any) -> Any:
    for floor in (1e-30, 0.01):
        rest = (columns - known @ (known.T @ columns)).astype(np.float64)
        lengths = np.square(rest).sum(axis=0)
        rest = rest[:, lengths > floor] / np.sqrt(lengths[lengths > floor])
        values, vectors = np.linalg.eigh(rest.T @ rest)
        is_new = values > DEPENDENT
        columns = (rest @ (vectors[:, is_new] / np.sqrt(values[is_new]))).astype(np.float32)
    return columns


def gather_cliques(z: Any, members: Any, totals: Any) -> None:
    shared = np.zeros((len(members), len(z)))
    each = np.arange(len(members))
    for size in range(1, members.shape[1]):
        shared += np.maximum(z[members[:, size - 1]], 0)
        shared[each, members[:, size - 1]] = np.inf
        members[:, size] = shared.argmin(axis=1)
        totals += shared.min(axis=1)


def grow(
    z: Any, masses: Any, low: int, high: int, draws: Any, leaves: int, found: Any, violations: Any
) -> None:
    attempts = found.shape[1]
    for hub in range(low, high):
        row = z[hub]
        own = z[hub, hub]
        chances = np.maximum(row - LEAST_VIOLATION * own, 0) * masses * (np.arange(len(z)) != hub)
        if not (reached := np.cumsum(chances))[-1] > 0:
            continue
        places = (draws[hub] + np.arange(attempts)) * (reached[-1] / attempts)
        last = np.unique(np.searchsorted(reached[:-1], places, "right"))
        last = last[last != hub]
        each = np.arange(len(last))
        excess = row[last] - own
        is_growing = np.ones(len(last), bool)
        found[hub, each, 0] = hub
        found[hub, each, 1] = last
        gains = np.where(masses >= LIGHTEST_LEAF * masses[last, None], row, -np.inf)
        gains[:, hub] = -np.inf
        for size in range(2, leaves + 1):
            gains -= z[last]
            gains[each, last] = -np.inf
            last = gains.argmax(axis=1)
            is_growing &= gains[each, last] > LEAST_VIOLATION * own
            found[hub, each[is_growing], size] = last[is_growing]
            excess += np.where(is_growing, gains[each, last], 0)
        violations[hub, each] = excess / own
