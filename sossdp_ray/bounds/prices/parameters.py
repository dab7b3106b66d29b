"""The tunable values of the price search.

Costs are those of the mapped points, on which the first incumbent costs 1. Values that a kernel
reads stand beside that kernel.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class PriceParameters:
    # --- Which constraints the bound keeps ---
    # Cannot-links are kept in up to this many columns, as their cover has no free axes.
    links_most_columns: int = 12
    # The pairs times the clusters stay within this, as the fit measures each against each.
    links_most_entries: float = 2e5
    # A pair that is this near to sharing a centre may come to bind.
    links_nearly_binding: float = 0.05
    # On more points than this, a limit on load is dropped.
    limit_most_points: int = 2_000_000
    # Under a limit, this many of the widest axes count.
    limit_columns: int = 8
    # The limit is dropped if the other axes hold over this share of the cost.
    limit_most_scatter_beyond: float = 0.15
    # Axes that together hold less than this share of the cost are left out.
    negligible_scatter: float = 1e-6
    # So are axes that hold this share of the gap, if enough are kept.
    negligible_gap_share: float = 0.05
    # Whether a limit binds is judged on this many points.
    limit_sample: int = 5000
    # A lower limit below this share of the mean load is kept only if it binds.
    low_limit_share: float = 0.3
    # The prices are tilted by at least this much for each unit of load.
    least_tilt: float = 3.0
    # And by this many times the greatest cost of a cluster for each unit of its load.
    outlier_tilt: float = 2.0
    # On up to this many points, a limit is kept even if it does not seem to bind.
    limit_always_up_to: int = 5000
    # Beyond this load for each weight, or this tilt, float32 fails the fit.
    steepest_ratio: float = 1e6

    # --- Grouping the points while the fit is hot ---
    # A block of points that shares one list of near centres has this many.
    block_points: int = 16
    # A block's scatter stays within this, as float32 measures its points from one of them.
    widest_block: float = 1e3
    # The scatter inside the groups is at most this many temperatures.
    group_scatter: float = 2.0
    # The groups are made for a temperature that is this many times lower.
    group_lookahead: float = 2.0
    # There are at least this many groups.
    least_groups: int = 1000
    # There are this many more for each cluster.
    least_groups_per_cluster: int = 30
    # This many groups limit the fit's memory.
    most_groups: int = 300_000
    # That limit grows by this many for each cluster.
    most_groups_per_cluster: int = 30
    # A point's load over its weight, times this, counts as one more coordinate.
    load_axis_scale: float = 0.15
    # With less than this in a shard, handing it to a thread costs more than it saves.
    # A thread's share of a fit has this many points times the square of the columns.
    shard_size: int = 150_000
    # Under a limit, it has this many points.
    limited_shard_points: int = 1500

    # --- Fitting the prices ---
    # The smoothing of the dual starts at this temperature.
    first_temperature: float = 0.05
    # Below this temperature, float32 is too coarse.
    least_temperature: float = 1e-6
    # A round multiplies the temperature by this.
    cooling: float = 0.6
    # It cools if the new centres add less than this many temperatures to the level.
    cooling_gain: float = 0.5
    # It warms if they add more than this many.
    warming_gain: float = 3.0
    # Prices start above the costs by this share of what giving up a cluster would lose.
    first_premium: float = 0.4
    # A point's hinge is smoothed over this many temperatures, times 1 plus its price.
    hinge_width: float = 2.0
    # A round takes this many steps. More would only fit the prices to the pool's gaps.
    lbfgs_steps: int = 30
    # It takes this many under a limit, where whole clusters' prices must move together.
    limited_lbfgs_steps: int = 70
    # Below this temperature, a thorough round takes more steps.
    thorough_temperature: float = 0.003
    # No round takes more steps than this.
    most_lbfgs_steps: int = 180
    # A new centre climbs towards a higher profit for this many steps.
    centre_climbs: int = 6
    # A round tries this many new centres.
    new_centres: int = 50
    # It tries this many more for each cluster.
    new_centres_per_cluster: int = 5
    # The pool holds this many centres.
    pool_size: int = 600
    # It holds this many more for each cluster.
    pool_size_per_cluster: int = 45
    # Half the pool is kept for its past masses, which fade by this in each round.
    mass_decay: float = 0.3
    # A rule shifts the level by at most this, which closes a node whose rules conflict.
    most_rule_shift: float = 0.9
    # An ascent starts from a shift of this many temperatures over k, as 0 would stay.
    least_rule_shift: float = 0.1
    # This weighs the proximal term of the rules' multipliers.
    rule_proximal_weight: float = 0.03
    # This scales their first steps.
    rule_step_scale: float = 60.0
    # A point lists the centres within its price and this share of 1 plus its price.
    list_margin: float = 0.1

    # --- Rounding the fractional solution ---
    # It is rounded from this temperature down.
    rounding_temperature: float = 0.02
    # A rounding that fails leaves the next this share of its work.
    rounding_decay: float = 0.8
    # A gain of this share of the estimated gap counts as a success.
    rounding_success: float = 0.005
    # Rounding gets at least this share of a round's work.
    least_rounding_share: float = 0.06
    # After a success it gets this many times a round's work.
    most_rounding_share: float = 3.0
    # A node may be branched after this many roundings without success.
    rounding_patience: int = 4
    # Recombination gets this share of the work of the fits below the root.
    recombining_share: float = 0.25
    # A centre with less mass than this is not drawn.
    rounding_least_mass: float = 1e-3
    # A clustering counts as better from this relative gain.
    rounding_least_gain: float = 1e-7
    # It needs this gain where a limit is kept only roughly.
    rounding_rough_gain: float = 3e-5
    # Draws are recombined from this many clusters.
    recombining_from: int = 30
    # This many draws are recombined.
    recombined_draws: int = 6

    # --- When a cover is made ---
    # A cover aims at the target if the room is this many times the expected repairs.
    room_after_fitting: float = 1.5
    # It needs this many times if the fit has not had its turn since the last cover.
    room_without_fitting: float = 4.0
    # That turn is this share of the last cover's work.
    fit_share: float = 0.3
    # The fit first gets this share of the work that repairs put at risk in a last cover.
    risk_share: float = 0.15
    # Repairs of this share of the room put nothing at risk.
    harmless_repairs: float = 0.08
    # Each coarse cover takes this many times the work of the last, or more on many workers.
    cover_growth: float = 7.0
    # A cover that is this many times cheaper than the fit is made just to find centres.
    cheap_cover_ratio: float = 4.0
    # From a wider proved gap than this, a coarse cover goes first.
    coarse_cover_gap: float = 0.03
    # A cover short of the target must be expected to leave at most this share of the gap.
    cover_least_gain: float = 0.7
    # After a cover of this much work, a root that must branch still gets its bound in steps.
    dear_cover_work: float = 0.5
    # This share of a cover's loss goes into raising its level.
    level_share: float = 0.9
    # From this many columns a last cover that just fails is dear, so it keeps a margin.
    margin_from_columns: int = 6
    # That margin is this share of its room.
    margin_share: float = 0.3
    # The margin is at most this.
    most_margin: float = 3e-4

    # --- How a cover is made ---
    # A cover is expected to end at most this many times sooner than on two workers.
    most_cover_speedup: int = 32
    # A cover's slack is this share of the rise of its level.
    slack_share: float = 0.7
    # The slack is multiplied by this once a cold fit's cover has missed its target.
    slack_refinement: float = 0.4
    # All such factors together are at least this.
    least_slack_factor: float = 0.05
    # Under a limit, a finer cover is expected to fall short by this share of the last.
    lasting_shortfall: float = 0.6
    # A cover works in float32 if it has this share of the cost to spare.
    float32_least_room: float = 4e-4
    # Its coordinates must then be within this.
    float32_largest: float = 1e6
    # In up to this many columns, free axes save less than their bounds cost.
    all_boxed_up_to: int = 8
    # An axis with more variance than this many times k levels starts boxed.
    wide_axis: float = 0.08
    # Up to this many more are boxed, if the cover can then quarter.
    extra_boxed_axes: int = 3
    # For that, the other axes may always hold this scatter.
    least_free_scatter: float = 0.001
    # They may hold what the cover gives up, but no more than this.
    most_free_scatter: float = 0.015
    # A cell's bound ignores a free scatter of this share of its squared half diagonal.
    negligible_free_scatter: float = 0.3
    # The rest of a segment of the search is cut into at most this many.
    most_segments: int = 12

    # --- Branching ---
    # A node is branched at a temperature of at most this share of the estimated gap.
    branching_temperature_share: float = 0.3
    # That temperature is usually this.
    branching_temperature: float = 0.005
    # A cover must first have come within this share of the estimated gap.
    confirmed_share: float = 0.7
    # A fit gets this many rounds to reach a bound that is already proved.
    catch_up_rounds: int = 10
    # The temperature falls to this share of the gap asked for.
    coldest_share: float = 0.02
    # After this many rounds at that temperature, a node is branched anyway.
    most_cold_rounds: int = 12
    # So it is after this many rounds in all.
    most_rounds: int = 80
    # Its children start at a temperature of this many estimated gaps.
    child_temperature: float = 1.2
    # No node has more rules than this.
    deepest: int = 40
    # Nor more than this if the bound drops constraints, which no box may make up for.
    deepest_if_relaxed: int = 4
    # Boxes are tried around this many centres of the fractional solution.
    box_candidates: int = 60
    # A centre with less mass than this plays no part in that.
    box_least_mass: float = 1e-3
    # A child's expected gain is scaled by this many gaps.
    box_gain_scale: float = 50.0
    # It counts as at most this many gaps.
    box_most_gain: float = 8.0
    # This many random shapes are tried around each centre, beside the cube.
    box_shapes: int = 2
    # A face of such a shape is left out with this chance.
    open_face_chance: float = 0.3
    # It is moved out with this chance.
    moved_face_chance: float = 0.4

    # --- Tasks, and what the scheduler is told ---
    # A task needs this much memory for each point.
    bytes_per_point: int = 150
    # It needs this much for each coordinate.
    bytes_per_coordinate: int = 60
    # Its fit needs this much for each group.
    bytes_per_group: int = 3000
    # A task takes at least this many times the work of setting it up.
    setups_per_task: int = 5
    # From this many workers on, a cover's tasks are short while it has too few.
    many_workers: int = 8
    # They grow by this for each that runs, or the driver could not keep up.
    work_per_running_task: float = 0.002
    # Such a task spends this share of its work on each segment that it leaves.
    probing_share: float = 0.15
    # A root's expected work grows with the points up to this many.
    root_most_points: int = 20_000
    # A first fit is expected to need this many times more groups for each column.
    groups_per_column: float = 4.0
    # All the finer covers are expected to take this many times the last coarse one.
    finer_covers_factor: int = 8


params = PriceParameters()
