"""The tunable values of the SDP bound with fixed centres and outliers."""

from dataclasses import dataclass


@dataclass(slots=True)
class AnchorParameters:
    # `auto` uses it from this many columns. With fewer, prices with types are better.
    least_columns: int = 3
    # Up to this many points are bounded as one part.
    whole_up_to: int = 1600
    # More are dealt into parts of about this many.
    part_size: int = 600
    # A part has at least this many points for each cluster.
    points_per_cluster: int = 20
    # Each of several parts gets at most this many rounds.
    part_rounds: int = 4
    # One is expected to need this many.
    usual_rounds: int = 6
    # A part aims at this share of the gap asked for.
    gap_share: float = 0.8
    # Below this progress (see `Goal`), a part's SDP ends.
    least_progress: float = 0.03
    # It is expected to leave this gap, if there are several parts.
    usual_gap: float = 0.03
    # An anchor weighs this many times its part.
    anchor_weight: float = 5.0
    # That of the outliers weighs this many times the most that they can.
    outlier_anchor_weight: float = 2000.0
    # It begins again once the incumbent has closed this share of the gap that it left.
    restart_share: float = 0.3
    # For one incumbent, it tries at most this many penalties for the outliers.
    most_penalties: int = 8
    # It tries another if the relaxation misses their number by this many rows.
    least_surplus: float = 0.2
    # The new one must promise this share of the gap.
    least_promise: float = 0.1


params = AnchorParameters()
