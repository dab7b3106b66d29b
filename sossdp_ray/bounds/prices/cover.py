"""A *cover*: the proof that at some prices no cluster earns more than a level.

It is one depth-first walk over a tree of cells, cut into *segments* that any workers may take.
Each lowers prices on its own, and the least price of each point holds for all of them.
"""

import math
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from sossdp_ray.bounds.prices.cells import CoverProblem
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.profit_bounds import CHUNK
from sossdp_ray.bounds.prices.rules import BoxRules
from sossdp_ray.bounds.prices.spatial_search import HALVINGS, MOST_COSTLY_CELLS, walk
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.search.saved import Saved
from sossdp_ray.system.archive import Arrays

SLACK = 1e-11  # relative, beyond the rounding, so that a checker with other rounding agrees
UNDERFLOW = 1e-20  # more than underflow in float32 can add to a profit bound
PADDING = 1e-6  # relative, of the first cell, so that it holds the points however they are rounded


@dataclass(frozen=True)
class Segment:
    """The cells from the one on this path to the end of its ancestor at the depth `top`."""

    axes: Indices
    sides: Indices  # 0 for the lower half, and 1 for the upper
    top: int

    @property
    def key(self) -> bytes:
        """Segments in the order of their keys are in the order of the walk."""
        return self.sides.astype(np.uint8).tobytes()

    def shared_out(self, begun: "Segment") -> list["Segment"]:
        """The same cells, as several segments, if a task has walked from `begun` to here.

        Below the cell where their paths part, what is left is likely less than that task did.
        """
        start = np.pad(begun.sides, (0, len(self.sides)))[: len(self.sides)]
        fork = int(np.append(start != self.sides, True).argmax())
        left = self.top + np.flatnonzero(self.sides[self.top :] == 0)
        parts = []
        top = self.top
        count = np.clip(np.count_nonzero(left < fork), 1, params.most_segments)
        for depth in left[:count].tolist():
            parts.append(Segment(self.axes[: depth + 1], np.append(self.sides[:depth], 1), top))
            top = depth + 1
        return [*parts, replace(self, top=top)]


WHOLE = Segment(np.empty(0, np.int64), np.empty(0, np.int64), 0)


@dataclass(frozen=True)
class CoverGoal:
    """What all the segments of a cover work to."""

    level: float
    shifts: Floats  # by rule
    slack: float  # see `CoverProblem`
    box: Floats  # 2 x d: the first cell
    boxed: int

    @classmethod
    def of(cls, mapped: Mapped, level: float, shifts: Floats, slack: float) -> "CoverGoal":
        d = mapped.points.shape[1]
        padding = PADDING * (1 + np.abs(mapped.points).max())
        box = np.array(
            [[column.min() - padding, column.max() + padding] for column in mapped.points.T]
        )
        boxed = d
        if d > params.all_boxed_up_to and not mapped.pair_count:
            boxed = _first_boxed(mapped, level, slack)
        return cls(max(level, 0.0), shifts, slack, box.T.copy(), boxed)


@dataclass(frozen=True)
class SegmentResult:
    """What one task made of a segment."""

    segment: Segment
    stream: bytes  # deflated, and empty unless it is for a certificate
    left: list[Segment]  # of it
    lowered: Indices
    prices: Floats  # of the points `lowered`
    costly_cells: Floats
    level_deficit: float
    work: float
    visits: float


def cover_segment(
    mapped: Mapped,
    rules: BoxRules,
    goal: CoverGoal,
    prices: Floats,
    segment: Segment,
    work: float,
    certify: bool,
    meter: Floats,
    shares_out: bool = False,
) -> SegmentResult:
    """About this much `work` on a segment, which is added to `meter[0]` as it goes.

    If it `shares_out`, what is left comes as several segments.
    """
    problem = CoverProblem(
        points=mapped.points,
        weights=mapped.weights,
        pair_count=mapped.pair_count,
        low=goal.box[0],
        high=goal.box[1],
        boxed=goal.boxed,
        rule_lows=rules.lows,
        rule_highs=rules.highs,
        faced_axes=rules.faced_axes(goal.box[0], goal.box[1]),
        shifts=goal.shifts,
        level=goal.level,
        slack=goal.slack,
        limit=mapped.limit,
        least_reaches=_scatters_beyond(mapped, goal.boxed) / params.negligible_free_scatter,
    )
    is_single = (
        mapped.k * goal.slack >= params.float32_least_room / 2
        and np.abs(goal.box).max() <= params.float32_largest
    )
    is_single &= not mapped.is_limited
    scratch = np.empty((3, max(len(prices), CHUNK)), np.float32 if is_single else np.float64)
    own = prices.copy()
    found = walk(problem, own, segment.axes, segment.sides, segment.top, work, scratch, meter)
    lowered = np.flatnonzero(own < prices)
    left = []
    if not found.is_done:
        rest = Segment(found.axes, found.sides, segment.top)
        left = rest.shared_out(segment) if shares_out else [rest]
    return SegmentResult(
        segment=segment,
        stream=zlib.compress(found.stream.data, 1) if certify else b"",
        left=left,
        lowered=lowered,
        prices=own[lowered],
        costly_cells=found.costly_cells,
        level_deficit=found.level_deficit,
        work=found.work,
        visits=found.visits,
    )


def axes_holding_all_but(mapped: Mapped, scatter: float) -> int:
    """How many count, if the others may hold this much; all, if a cover leaves none free."""
    d = mapped.points.shape[1]
    if d <= params.all_boxed_up_to:
        return d
    return max(int(np.count_nonzero(_scatters_beyond(mapped, 0) > scatter)), 2)


def _first_boxed(mapped: Mapped, level: float, slack: float) -> int:
    """The wide axes and, if a few more would leave next to no scatter, those too."""
    beyond = _scatters_beyond(mapped, 0)
    wide = int(np.count_nonzero(-np.diff(beyond) > params.wide_axis * mapped.k * level))
    if np.count_nonzero(beyond > params.most_free_scatter) > wide + params.extra_boxed_axes:
        return wide
    enough = np.count_nonzero(
        beyond > np.clip(mapped.k * slack, params.least_free_scatter, params.most_free_scatter)
    )
    return int(np.clip(enough, wide, wide + params.extra_boxed_axes))


def _scatters_beyond(mapped: Mapped, first: int) -> Floats:
    """For each q from 0 to d, the scatter on the axes from q on. Axes before `first` count 0."""
    free = mapped.points[:, first:]
    scatters = np.zeros(mapped.points.shape[1] + 1)
    scatters[first:-1] = np.einsum("i,ij,ij->j", mapped.weights, free, free)
    return np.cumsum(scatters[::-1])[::-1].copy()


@dataclass
class Cover:
    """It proves nothing until no segment is `left`."""

    goal: CoverGoal
    prices: Floats  # replaced, never changed, since running tasks share it
    expected_bound: float  # about the bound that it will prove
    costly_cells: Floats  # see `WalkResult`; the dearest first
    left: dict[bytes, Segment] = field(default_factory=lambda: {WHOLE.key: WHOLE})
    done: list[tuple[Segment, bytes]] = field(default_factory=list)  # with their streams
    level_deficit: float = 0.0
    work: float = 0.0

    @classmethod
    def create(cls, goal: CoverGoal, prices: Floats, expected_bound: float) -> "Cover":
        return cls(goal, prices, expected_bound, costly_cells=np.empty((0, goal.box.shape[1] + 1)))

    def absorb(self, piece: SegmentResult) -> None:
        del self.left[piece.segment.key]
        self.left |= {part.key: part for part in piece.left}
        if piece.stream:
            self.done.append((piece.segment, piece.stream))
        if len(piece.lowered):
            self.prices = self.prices.copy()
            self.prices[piece.lowered] = np.minimum(self.prices[piece.lowered], piece.prices)
        if len(piece.costly_cells):
            costly_cells = np.vstack([self.costly_cells, piece.costly_cells])
            dearest_first = np.argsort(-costly_cells[:, -1], kind="stable")
            self.costly_cells = costly_cells[dearest_first[:MOST_COSTLY_CELLS]]
        self.level_deficit = max(self.level_deficit, piece.level_deficit)
        self.work += piece.work

    def bound(self, mapped: Mapped, rules: BoxRules) -> float:
        """For the mapped points, under the rules."""
        assert not self.left
        sizes = np.abs(self.goal.shifts).sum() + self.goal.level + self.level_deficit
        rounding = (SLACK + EPSILON * len(self.prices)) * (mapped.weights @ np.abs(self.prices))
        rounding += mapped.k * (SLACK * sizes + UNDERFLOW)
        rounding += 2 * (SLACK + EPSILON * len(self.prices)) * mapped.limit.tilt
        earned = mapped.k * (self.goal.level + self.level_deficit) + self.goal.shifts @ rules.counts
        return float(mapped.weights @ self.prices - earned - mapped.tilting - rounding)

    def evidence(self, weight: float) -> Arrays:
        """The certificate's leaf, for weights that sum to `weight` and not to 1."""
        done = sorted(self.done, key=lambda each: each[0].key)
        return {
            "prices": self.prices,
            "levels": np.append(self.goal.level, self.goal.shifts) * weight,
            "box": self.goal.box,
            "boxed": np.array([self.goal.boxed]),
            **_streams([stream for _, stream in done]),
        }

    def arrays(self) -> Arrays:
        goal = self.goal
        segments = [*(segment for segment, _ in self.done), *self.left.values()]
        return {
            "numbers": np.array(
                [goal.level, goal.slack, self.expected_bound, self.level_deficit, self.work]
            ),
            "shifts": goal.shifts,
            "box": goal.box,
            "boxed": np.array([goal.boxed]),
            "prices": self.prices,
            "tops": np.array([segment.top for segment in segments], np.int64),
            **_paths(segments),
            **_streams([stream for _, stream in self.done]),
        }

    @classmethod
    def restored(cls, n: int, d: int, rules: BoxRules, saved: Saved) -> "Cover":
        level, slack, expected_bound, level_deficit, work = saved.reals(
            "numbers", (5,), 0, 1e30
        ).tolist()
        goal = CoverGoal(
            level=level,
            shifts=saved.reals("shifts", (len(rules),), -1, 1),
            slack=slack,
            box=saved.reals("box", (2, d), -1e30, 1e30),
            boxed=int(saved.indices("boxed", (1,), end=d + 1)[0]),
        )
        saved.require("shifts", (goal.shifts * rules.signs >= 0).all())
        deepest = (HALVINGS + 2 * len(rules)) * d
        depths = saved.indices("depths", (-1,), end=deepest + 1)
        paths = saved.indices("paths", (int(depths.sum()),), end=2 * d)
        tops = saved.indices("tops", (len(depths),))
        saved.require("tops", (tops <= depths).all())
        ends = np.cumsum(depths).tolist()
        segments = [
            Segment(paths[end - depth : end] // 2, paths[end - depth : end] % 2, top)
            for end, depth, top in zip(ends, depths.tolist(), tops.tolist(), strict=True)
        ]
        data = saved.octets("streams")
        sizes = saved.indices("stream_sizes", (-1,)).tolist()
        saved.require("streams", len(sizes) <= len(segments) and math.fsum(sizes) == len(data))
        streams = [
            data[end - size : end] for end, size in zip(np.cumsum(sizes), sizes, strict=True)
        ]
        return cls(
            goal=goal,
            prices=saved.reals("prices", (n,), -1e30, 1e30),
            expected_bound=expected_bound,
            costly_cells=np.empty((0, d + 1)),
            left={segment.key: segment for segment in segments[len(streams) :]},
            done=list(zip(segments, streams, strict=False)),
            level_deficit=level_deficit,
            work=work,
        )


def _paths(segments: list[Segment]) -> Arrays:
    steps = [WHOLE.axes, *(2 * segment.axes + segment.sides for segment in segments)]
    depths = np.array([len(segment.axes) for segment in segments], np.int64)
    return {"depths": depths, "paths": np.concatenate(steps).astype(np.uint8)}


def _streams(streams: list[bytes]) -> Arrays:
    sizes = np.array([len(stream) for stream in streams], np.int64)
    return {"stream_sizes": sizes, "streams": np.frombuffer(b"".join(streams), np.uint8)}
