"""The tunable values of the spectral bound."""

from dataclasses import dataclass


@dataclass(slots=True)
class SpectralParameters:
    # Its tasks put the points in these numbers of groups.
    groups: tuple[int, int] = (1, 250)
    # `auto` uses it from this many columns. With fewer, a better bound comes as soon.
    least_columns: int = 5
    # `auto` also needs this many points.
    least_points: int = 10_000
    # From this many points, every other bound comes late, so `auto` uses it for any k.
    long_from: int = 2_000_000
    # That is not so in up to this many columns.
    long_beyond_columns: int = 2
    # The first task is expected to leave this gap.
    first_gap: float = 0.15
    # The next is expected to leave this share of that.
    later_gap_share: float = 0.4
    # The groups are found on a sample with this many points for each.
    sample_per_group: int = 30
    # They take this many steps of Lloyd's method.
    lloyd_steps: int = 6
    # They are found on this many principal axes.
    grouping_axes: int = 24
    # The ADMM sees this many axes of the scatter inside the groups.
    inner_axes: int = 48
    # It takes this many iterations.
    iterations: int = 50
    # This is its factor of over-relaxation.
    over_relaxation: float = 1.6
    # Its penalty is this many times the least eigenvalue that counts.
    penalty: float = 1.0


params = SpectralParameters()
