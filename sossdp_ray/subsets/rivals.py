"""Improve a partition against its rivals: centres that serve a subset as well as the incumbent's.

A split loses what its subsets save under such centres. So neighbours are swapped until, under each
rival, every subset's cost changes by about as much as the average subset's.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.starts import affordable
from sossdp_ray.model.instance import CACHED_CELLS, Floats, Indices, Instance, Spread
from sossdp_ray.subsets.partition import Partition, balance, excesses, neighbour_order
from sossdp_ray.system import stopping

SEARCHES, SEARCHED_SUBSETS = 300, 50  # local searches for rivals in one step, and on how many
NEARLY = 2.0  # a rival may cost a subset more than its share, by this many times the split's loss
MOST_RIVALS = 700
AXES = 96  # the main axes of the rivals' costs, on which the subsets are balanced
SAMPLE = 2000  # pieces from which the axes are found
GROUP = 64  # subsets that swap among each other, so that the memory does not grow with n
RUN = 64  # neighbours that a piece may be swapped with
PASSES, PARTNERS = 3, 25  # over the clusters; tried for each piece in each pass


class Rivals:
    """Gathers rivals to the clustering `labels`, over any number of deals."""

    def __init__(self, instance: Instance, labels: Indices, clusters: Spread) -> None:
        self.instance, self.labels, self.clusters = instance, labels, clusters
        self._origin = clusters.weights @ clusters.means / clusters.weights.sum()
        self._cost = float(instance.weights @ clusters.errors)
        self._found: deque[Floats] = deque(maxlen=MOST_RIVALS)
        self._planes = np.empty((0, 0, 0))  # by cluster and rival: -2 c and |c|², for its centre c

    def improved(self, partition: Partition, loss: float, rng: np.random.Generator) -> Partition:
        """A partition of the same pieces that is likely to lose less than this one's `loss`."""
        self._search(partition, loss, rng)
        if not (self._found and len(partition.pieces) and self._cost):
            return partition
        centres = np.stack(self._found, axis=1)
        self._planes = np.dstack([-2 * centres, np.square(centres).sum(axis=2)])
        weights, pieces = (
            self.instance.weights / partition.copies / self._cost,
            partition.pieces.copy(),
        )
        axes = self._axes(rng.choice(pieces, SAMPLE), weights)
        for parts in np.array_split(np.arange(partition.count), -(-partition.count // GROUP)):
            starts = partition.starts[parts[0] : parts[-1] + 2]
            group = pieces[starts[0] : starts[-1]]
            if len(group):
                part_of = np.repeat(np.arange(len(parts)), np.diff(starts))
                self._swap(group, part_of, weights, axes, loss, rng)
                group[:] = group[np.argsort(part_of, kind="stable")]
        return replace(partition, pieces=pieces)

    def _search(self, partition: Partition, loss: float, rng: np.random.Generator) -> None:
        parts = rng.permutation(partition.count)[:SEARCHED_SUBSETS]
        for part in parts:
            members, weights = partition.subset(self.instance, [part])
            if len(members) <= self.instance.k:
                continue
            search = KMeans(self.instance.select(members, weights), rng)
            near = search.from_labels(self.labels[members])
            distinct = {near.cost: near.centres}
            for trial in range(affordable(search.instance, SEARCHES, len(parts)) // len(parts)):
                stopping.check()
                if found := search.jolted(near) if trial % 2 else search.seeded():
                    distinct[found.cost] = found.centres
            most = (1 + NEARLY * loss) * float(weights @ self.clusters.errors[members])
            self._found += (each - self._origin for cost, each in distinct.items() if cost < most)

    def _changes(self, pieces: Indices, weights: Floats) -> Floats:
        """How much more each piece costs under each rival than under the incumbent."""
        stopping.check()
        points = self.instance.points[pieces] - self._origin
        least = np.full((len(pieces), len(self._found)), np.inf)
        lifted = np.column_stack([points, np.ones(len(pieces))])
        for planes in self._planes:
            np.minimum(least, lifted @ planes.T, out=least)
        least += (np.square(points).sum(axis=1) - self.clusters.errors[pieces])[:, None]
        least *= weights[pieces, None]
        return least

    def _axes(self, pieces: Indices, weights: Floats) -> Floats:
        changes = self._changes(pieces, weights)
        changes -= changes.mean(axis=0)
        sizes = np.sqrt(np.linalg.norm(changes, axis=0))  # so that distant rivals do not drown near
        sizes[sizes == 0] = np.inf
        changes /= sizes
        axes: Floats = np.linalg.eigh(changes.T @ changes)[1][:, -AXES:] / sizes[:, None]
        return axes

    def _swap(
        self,
        pieces: Indices,
        part_of: Indices,
        weights: Floats,
        axes: Floats,
        loss: float,
        rng: np.random.Generator,
    ) -> None:
        """Change `part_of`, within clusters, so that rivals and moved means save less."""
        count, width = int(part_of.max()) + 1, axes.shape[1]
        blocks = np.array_split(pieces, -(-len(pieces) * len(axes) // CACHED_CELLS))
        marks = np.vstack([self._changes(block, weights) @ axes for block in blocks])
        if unevenness := np.linalg.norm(excesses(marks, part_of, count)):
            marks *= (loss * weights[pieces] @ self.clusters.errors[pieces]) ** 0.5 / unevenness
        labels, by_cluster = self.labels[pieces], []
        for cluster in np.unique(labels):
            at = np.flatnonzero(labels == cluster)
            residuals = self.instance.points[pieces[at]] - self.clusters.means[cluster]
            order = neighbour_order(residuals, RUN)
            at, own = at[order], weights[pieces[at[order]]]
            pulls = residuals[order] * (own / (own.sum() / count) ** 0.5)[:, None]
            by_cluster.append((at, np.hstack([marks[at], pulls], dtype=np.float32)))
        overall = excesses(marks, part_of, count)
        for at, pulls in by_cluster * PASSES:
            held = part_of[at]
            sums = excesses(pulls, held, count)
            sums[:, :width] = overall
            balance(pulls, held, sums, RUN, PARTNERS, rng)
            part_of[at], overall = held, sums[:, :width]
