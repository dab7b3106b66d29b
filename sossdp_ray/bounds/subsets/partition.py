"""Split the points' weights among subsets that each resemble the whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.saved import Saved
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ONE_THREAD, ThreadPool

Pulls = NDArray[np.floating[Any]]  # a row of numbers for each piece, or their sums by subset


@dataclass(frozen=True)
class Partition:
    """Part t holds `pieces[starts[t]:starts[t + 1]]`, and every point of `shared`.

    A piece is one of the `copies` of a point, among which its weight is divided evenly.
    """

    pieces: Indices  # the point that each is a copy of
    starts: Indices  # parts + 1
    shared: Indices
    copies: Indices  # n

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    def size(self, parts: int = 1) -> int:
        """The most points that a union of this many subsets can have."""
        return min(parts * int(np.diff(self.starts).max()) + len(self.shared), len(self.copies))

    def shares(self, values: Floats) -> Floats:
        """Each subset's part of a sum over the points."""
        each = values / self.copies
        part_of = np.repeat(np.arange(self.count), np.diff(self.starts))
        shares: Floats = (
            np.bincount(part_of, each[self.pieces], self.count) + each[self.shared].sum()
        )
        return shares

    def subset(self, instance: Instance, parts: list[int]) -> tuple[Indices, Floats]:
        """The points and weights of the union of the subsets `parts`."""
        pieces = [self.pieces[self.starts[t] : self.starts[t + 1]] for t in parts]
        members, held = np.unique(np.concatenate([*pieces, self.shared]), return_counts=True)
        held[np.searchsorted(members, self.shared)] = len(parts)
        return members, instance.weights[members] * held / self.copies[members]

    def arrays(self) -> Arrays:
        return {
            "deal_cards": self.pieces,
            "deal_starts": self.starts,
            "deal_shared": self.shared,
            "deal_copies": self.copies,
        }

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "Partition":
        n = len(instance)
        pieces = saved.indices("deal_cards", (-1,), end=len(instance))
        starts = saved.indices("deal_starts", (-1,), end=len(pieces) + 1)
        is_whole = len(starts) > 1 and starts[0] == 0 and starts[-1] == len(pieces)
        saved.require("deal_starts", is_whole and (np.diff(starts) >= 0).all())
        shared = saved.indices("deal_shared", (-1,), end=n)
        copies = saved.indices("deal_copies", (n,), low=1)
        held = np.bincount(pieces, minlength=n) + np.bincount(shared, minlength=n) * (
            len(starts) - 1
        )
        saved.require("deal_copies", (held == copies)[instance.weights > 0].all())
        return cls(pieces=pieces, starts=starts, shared=shared, copies=copies)


def copies_of(scores: Floats, count: int, sharing: float) -> Indices:
    """Into how many lighter copies to cut points with these `influence` scores.

    The larger `sharing` is, the more. The most influential get one for each of `count` subsets.
    """
    copies = np.clip(sharing * (scores / scores.mean()) ** params.sharing_power, 1, count).astype(
        np.int64
    )
    return np.where((copies > 1) & (2 * copies > count), count, copies)


def stratified(
    instance: Instance,
    labels: Indices,
    count: int,
    copies: Indices,
    rng: np.random.Generator,
    threads: ThreadPool = ONE_THREAD,
) -> Partition:
    """Spread each run of `count` near neighbours in a cluster of `labels` over `count` parts."""
    is_shared = copies == count
    counts = np.where(is_shared | (instance.weights == 0), 0, copies)
    sizes = np.bincount(labels, counts).astype(np.int64)
    turns = np.cumsum(sizes) - sizes
    rngs = rng.spawn(len(sizes))

    def spread_out(cluster: int) -> tuple[Indices, Indices]:
        """Its pieces, and the part of each."""
        members = np.flatnonzero(labels == cluster)
        own = rngs[cluster]
        mean = np.average(instance.points[members], 0, instance.weights[members])
        pieces = np.repeat(members, counts[members])
        residuals = _shrunk_to_singles(instance.points[pieces] - mean)
        order = neighbour_order(residuals, count)
        pieces = pieces[order]
        residuals = residuals[order]
        pulls = residuals * _shrunk_to_singles(instance.weights[pieces] / copies[pieces])[:, None]
        runs, rest = divmod(len(pieces), count)
        whole = own.permuted(np.tile(np.arange(count), (runs, 1)), axis=1).ravel()
        part_of = np.concatenate([whole, (turns[cluster] + own.permutation(rest)) % count])
        # A subset whose means are the incumbent's gains nothing by moving its centres a little.
        balance(pulls, part_of, excesses(pulls, part_of, count), count, params.swap_trials, own)
        return pieces, part_of

    none = np.empty(0, np.int64)
    found = threads.map(spread_out, np.flatnonzero(sizes).tolist())
    by_cluster, parts = zip((none, none), *found, strict=True)
    part_of = np.concatenate(parts)
    starts = np.concatenate([[0], np.cumsum(np.bincount(part_of, minlength=count))])
    pieces = np.concatenate(by_cluster)[np.argsort(part_of, kind="stable")]
    return Partition(pieces, starts, np.flatnonzero(is_shared), copies)


def _shrunk_to_singles(values: Floats) -> Singles:
    """Only their proportions matter. `values` are overwritten."""
    values /= max(values.max(), -values.min()) or 1
    return values.astype(np.float32)


def neighbour_order(points: Pulls, run: int) -> Indices:
    """An order in which each `run` points are near each other: halve along the main axis."""
    order = np.arange(len(points))
    spans = [(0, len(points))]
    while spans:
        low, high = spans.pop()
        if high - low <= run:
            continue
        stopping.check()
        part = points[order[low:high]]
        part -= part.mean(axis=0)
        along = part[:, np.einsum("ij,ij->j", part, part).argmax()]
        for _ in range(2):
            axis = along @ part
            along = part @ (axis / (np.abs(axis).max() or 1))
        cut = run * max(1, (high - low) // run // 2)
        order[low:high] = order[low:high][np.argpartition(along, cut)]
        spans += [(low, low + cut), (low + cut, high)]
    return order


def excesses(pulls: Pulls, part_of: Indices, count: int) -> Pulls:
    """For each of `count` subsets, the sum of its pieces' `pulls` less that of the average one."""
    sums = np.zeros((count, pulls.shape[1]), pulls.dtype)
    _add_by_part(pulls, part_of, sums)
    sums -= sums.mean(axis=0)
    return sums


def balance(
    pulls: Pulls,
    part_of: Indices,
    sums: Pulls,
    run: int,
    partners: int,
    rng: np.random.Generator,
) -> None:
    """Shrink the subsets' `sums` of `pulls`, by swapping pieces with `partners` in their `run`."""
    trials = partners * len(part_of)
    step = int(params.products_per_call / (pulls.shape[1] + 20))
    for done in range(0, trials, step):
        stopping.check()
        _swap(pulls, part_of, sums, run, done, rng.integers(run, size=min(step, trials - done)))


@kernel
def _add_by_part(pulls: Pulls, part_of: Indices, sums: Pulls) -> None:
    for i in range(len(part_of)):
        for c in range(pulls.shape[1]):
            sums[part_of[i], c] += pulls[i, c]


@kernel
def _swap(
    pulls: Pulls, part_of: Indices, sums: Pulls, run: int, first: int, partners: Indices
) -> None:
    for trial in range(len(partners)):
        i = (first + trial) % len(part_of)
        j = i - i % run + partners[trial]
        if j >= len(part_of) or i == j:
            continue
        a = part_of[i]
        b = part_of[j]
        change = pulls.dtype.type(0)
        if a == b:
            continue
        for c in range(pulls.shape[1]):
            moved = pulls[j, c] - pulls[i, c]
            change += moved * (sums[a, c] - sums[b, c] + moved)
        if change < 0:
            part_of[i] = b
            part_of[j] = a
            for c in range(pulls.shape[1]):
                moved = pulls[j, c] - pulls[i, c]
                sums[a, c] += moved
                sums[b, c] -= moved
