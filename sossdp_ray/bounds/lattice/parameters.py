"""The tunable values of the lattice bound."""

from dataclasses import dataclass


@dataclass(slots=True)
class LatticeParameters:
    # The step is the longest at which the lattice loses at most this share of the gap.
    loss_share: float = 0.4
    # That loss is estimated on this many rows.
    sample: int = 50_000
    # The corners are never asked for less than this share of the gap.
    least_gap_share: float = 0.15
    # A better clustering of the corners is tried on the rows if it gains this share of the gap.
    hint_gain: float = 0.2
    # In the race, the lattice is for at least this many points.
    least_points: int = 200_000
    # It goes on there while it has at most one corner for this many points.
    points_per_corner: int = 3
    # No lattice with more corners than this is made finer.
    most_corners: int = 1_000_000


params = LatticeParameters()
