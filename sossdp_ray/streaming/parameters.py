"""The tunable values of a streamed solve. Those of its lattice are in `bounds/lattice`."""

from dataclasses import dataclass


@dataclass(slots=True)
class StreamParameters:
    # --- Reading ---
    # A task reads about this many numbers, unless one row group holds more.
    piece_numbers: int = 8_000_000
    # It works on this many at once.
    block_numbers: int = 2_000_000

    # --- The clustering ---
    # A sample has about this many rows.
    sample_rows: int = 50_000
    # It has at most about this many numbers.
    sample_numbers: int = 2_000_000
    # Lloyd's method ends with a pass that gains less than this share of the gap asked for.
    lloyd_gain: float = 0.05
    # It makes at most this many passes at a time.
    lloyd_passes: int = 8

    # --- Shards ---
    # A shard has about this many rows at first.
    shard_rows: int = 100_000
    # It has at least this many for each cluster.
    shard_rows_per_cluster: int = 1000
    # It has at most about this many numbers.
    most_shard_numbers: int = 16_000_000
    # The shards are asked for this share of what their loss leaves of the gap.
    gap_share: float = 0.93
    # They are made this many times larger if they lose most of the gap.
    growth: int = 4
    # In the first turn a shard gets at most this many seconds.
    first_turn_seconds: float = 60.0
    # Each turn is this many times as long as the last.
    turn_growth: float = 4.0
    # Beyond this many columns, no scatter matrix is kept for the spectral bound.
    most_spectral_columns: int = 2048


params = StreamParameters()
