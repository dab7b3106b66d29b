"""Cuts from a linear limit. Each point i has three, with each load l_j over the upper limit.

Its floor is   Z_ii >= 1 / (the weight of the heaviest possible cluster),
and its row keeps   (low / high) Z_ii <= sum_j l_j Z_ij <= Z_ii.
"""

from typing import Any

import numpy as np

from sossdp_ray.bounds.sdp.cuts.cliques import clique_floor
from sossdp_ray.bounds.sdp.cuts.family import LEAST_VIOLATION, Separation, SparseFamily, Terms
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance

FLOOR, MOST_LOAD, LEAST_LOAD = range(3)  # the kinds


class LoadCuts(SparseFamily):
    """A row is the point and the kind."""

    stored_as = "limit_cuts", "limit_multipliers"

    @classmethod
    def none(cls) -> "LoadCuts":
        return cls(np.empty((0, 2), np.int32), np.empty(0))

    def with_floors(self, instance: Instance) -> "LoadCuts":
        """Return these cuts and, under a limit, every point's floor."""
        if not instance.load_limit:
            return self
        points = np.arange(len(instance), dtype=np.int32)
        return self.joined(np.column_stack([points, np.full_like(points, FLOOR)]))

    def with_violated(self, separation: Separation) -> "LoadCuts":
        """Return also the floors, and the long cuts that Z nears or violates."""
        instance = separation.model.instance
        limit = instance.load_limit
        if not limit or limit.follows(instance.weights):
            return self.with_floors(instance)
        held = separation.z @ (limit.loads / limit.high).astype(np.float32)
        own = np.diagonal(separation.z)
        is_wanted = np.ones((len(instance), 3), bool)
        is_wanted[:, MOST_LOAD] = held > own * (1 - LEAST_VIOLATION)
        is_wanted[:, LEAST_LOAD] = held < own * limit.low / limit.high * (1 + LEAST_VIOLATION)
        return self.joined(np.argwhere(is_wanted).astype(np.int32))

    def renamed(self, names: Indices) -> "LoadCuts":
        rows = self.rows.copy()
        rows[:, 0] = names[rows[:, 0]]
        return LoadCuts(rows, self.multipliers).joined(rows[:0])

    def terms(self, instance: Instance) -> Terms:
        if not (limit := instance.load_limit):
            return Terms.blank(np.empty(0, np.int64), limits=np.empty(0))
        points, kinds = self.rows.T
        counts = np.where(kinds == FLOOR, 1, len(instance))
        ends = np.cumsum(counts)
        own = points.repeat(counts)
        kind = kinds.repeat(counts)
        other = np.where(kind == FLOOR, own, np.arange(len(own)) - (ends - counts).repeat(counts))
        signs: Any = np.full(len(own), -1, np.int8)
        if kinds.any():
            edge = np.where(kind == MOST_LOAD, limit.high, limit.low)
            loads = limit.loads[other] - (own == other) * edge
            signed = np.where(kind == MOST_LOAD, loads, -loads)
            signs = np.where(kind == FLOOR, -1, signed / limit.high)
        return Terms(
            starts=np.append(0, ends),
            rows=np.maximum(own, other).astype(np.int32),
            columns=np.minimum(own, other).astype(np.int32),
            signs=signs,
            limits=np.where(kinds == FLOOR, -clique_floor(instance), 0.0),
        )
