"""What a pass knows of each of its subsets, as a checkpoint stores it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.search.contract import NO_EVIDENCE
from sossdp_ray.search.saved import Saved


@dataclass
class SubsetTable:
    """One entry for each part. A subset is a union of parts, named by the first: its leader."""

    shares: Floats  # of the cost of the clustering that the partition was made for
    group: Indices  # the leader of the subset last queued
    pending: NDArray[np.bool_]  # by leader: queued or running
    uppers: Floats  # by leader: the cost of its best clustering, or 0 before it is bounded
    tries: Indices  # by leader: how often it was bounded
    piece: Indices  # the leader of the subset whose bound counts
    bounds: Floats  # by leader of such a subset
    evidence: Indices  # likewise

    @classmethod
    def blank(cls, shares: Floats) -> "SubsetTable":
        count = len(shares)
        return cls(
            shares=shares,
            group=np.arange(count),
            pending=np.ones(count, bool),
            uppers=np.zeros(count),
            tries=np.zeros(count, np.int64),
            piece=np.arange(count),
            bounds=np.zeros(count),
            evidence=np.full(count, NO_EVIDENCE),
        )

    @classmethod
    def restored(cls, count: int, saved: Saved) -> "SubsetTable":
        table = cls(
            shares=saved.reals("shares", (count,), low=0),
            group=saved.indices("group", (count,), end=count),
            pending=saved.flags("pending", (count,)),
            uppers=saved.reals("uppers", (count,), low=0),
            tries=saved.indices("tries", (count,)),
            piece=saved.indices("piece", (count,), end=count),
            bounds=saved.reals("bounds", (count,), low=0),
            evidence=saved.indices("evidence", (count,), NO_EVIDENCE),
        )
        is_leader = table.group == np.arange(count)
        saved.require("group", is_leader[table.group].all() and is_leader[table.pending].all())
        saved.require("shares", table.shares.any())
        return table
